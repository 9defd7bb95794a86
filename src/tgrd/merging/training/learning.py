"""Teaching classes from boxes alone to a copy of a network whose backbone stays as it is.

The copy's upper layers can then be grafted on the original exactly.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tgrd.data.dataset import Dataset
from tgrd.detectors.base import Detector
from tgrd.merging.job import Images, Job
from tgrd.merging.models.cuts import layers_of
from tgrd.merging.planning.timing import Training
from tgrd.merging.settings import NEW_CLASSES
from tgrd.merging.training.mixing import chances
from tgrd.merging.training.objective import OutputDistillation, RecipeObjective
from tgrd.merging.training.trainer import Trainer

_TRAINED_SHARE = 0.6  # of a network's compute lies above its backbone


def learn(
    key: str,
    base: Detector,
    classes: Sequence[str],
    images: Images,
    trainer: Trainer,
    count: int | None = None,
) -> Detector:
    """Return the trained copy. A pass over the data is `count` images, or else all the labelled ones."""
    trainer.seed_for(key)
    student = base.with_classes(classes)
    layers = layers_of(student)
    layers.below(layers.backbone_cut).requires_grad_(False)
    new = [name for name in classes if name not in base.classes]
    recipe, excludes = trainer.settings.learn, images.exclusive_among(classes)
    objective = OutputDistillation(student, [], recipe, excludes, new=new)
    fit_to_boxes(key, objective, base, images, trainer, count)
    return student


def fit_to_boxes(
    key: str, objective: RecipeObjective, base: Detector, images: Images, trainer: Trainer, count: int | None
) -> None:
    """Train on the images that are labelled for the student's classes, and on decoys for `base`."""
    classes = objective.student.classes
    useful = images.take(useful_images(images.filled, classes))
    data = useful.filled.with_classes(classes)
    trainer.fit(key, objective, data, chances(data, useful.given, favour_objects=True), count, base=base)


def learn_new_classes(job: Job, trainer: Trainer) -> Detector:
    """Learn the classes that no model knows, from their true labels."""
    images = replace(job.data, model_labelled=None)
    return learn(f"experts/{NEW_CLASSES}", job.base, job.new_classes, images, trainer)


def learning(job: Job, images: int) -> Training:
    """Describe, for the plan, the training that `learn` would run."""
    return Training(job.settings.learn, images, job.base, _TRAINED_SHARE)


def useful_images(data: Dataset, classes: Sequence[str]) -> np.ndarray:
    return np.flatnonzero(data.with_classes(classes).labelled.any(axis=1))
