"""Teaching classes from boxes alone to a copy of a network whose backbone stays as it is.

The copy's upper layers can then be grafted on the original exactly.
"""

from collections.abc import Sequence

import numpy as np

from tgrd.data.dataset import Dataset
from tgrd.detectors.base import Detector
from tgrd.detectors.merged import cuts
from tgrd.merging.job import Training
from tgrd.merging.objective import OutputDistillation
from tgrd.merging.settings import Merge
from tgrd.merging.trainer import Trainer, chances

_TRAINED_SHARE = 0.6


def learn(
    key: str, base: Detector, classes: Sequence[str], filled: Dataset, given: Dataset, trainer: Trainer
) -> Detector:
    trainer.seed_for(key)
    student = base.with_classes(classes)
    cuts.below(student, cuts.backbone_cut(student)).requires_grad_(False)
    images = useful_images(filled, classes)
    data = filled.take(images).with_classes(classes)
    new = [name for name in classes if name not in base.classes]
    weights = chances(data, given.take(images), favour_objects=True)
    trainer.fit(key, OutputDistillation(student, [], trainer.settings.learn), data, weights, new)
    return student


def useful_images(data: Dataset, classes: Sequence[str]) -> np.ndarray:
    return np.flatnonzero(data.with_classes(classes).labelled.any(axis=1))


def learning(base: Detector, classes: Sequence[str], data: Dataset, settings: Merge) -> Training:
    return Training(settings.learn, len(useful_images(data, classes)), base, _TRAINED_SHARE)
