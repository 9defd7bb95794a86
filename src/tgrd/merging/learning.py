"""Teaching classes from boxes alone to a copy of a network whose backbone stays as it is.

The copy's upper layers can then be grafted on the original exactly.
"""

from collections.abc import Sequence

import numpy as np

from tgrd.data.dataset import Dataset
from tgrd.detectors.base import Detector
from tgrd.merging.job import Images, Training
from tgrd.merging.models.cuts import layers_of
from tgrd.merging.objective import OutputDistillation
from tgrd.merging.settings import Merge
from tgrd.merging.trainer import Trainer, chances

_TRAINED_SHARE = 0.6


def learn(key: str, base: Detector, classes: Sequence[str], images: Images, trainer: Trainer) -> Detector:
    trainer.seed_for(key)
    student = base.with_classes(classes)
    layers_of(student).below(layers_of(student).backbone_cut).requires_grad_(False)
    useful = useful_images(images.filled, classes)
    data = images.filled.take(useful).with_classes(classes)
    objective = OutputDistillation(student, [], trainer.settings.learn, images.exclusive_among(classes))
    weights = chances(data, images.given.take(useful), favour_objects=True)
    trainer.fit(key, objective, data, weights, [name for name in classes if name not in base.classes])
    return student


def useful_images(data: Dataset, classes: Sequence[str]) -> np.ndarray:
    return np.flatnonzero(data.with_classes(classes).labelled.any(axis=1))


def learning(base: Detector, classes: Sequence[str], data: Dataset, settings: Merge) -> Training:
    return Training(settings.learn, len(useful_images(data, classes)), base, _TRAINED_SHARE)
