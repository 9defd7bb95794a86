"""Making a member of the society: train it on its own data, or import it."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tgrd.common.progress import note
from tgrd.config.architecture import Architecture
from tgrd.config.params import Params
from tgrd.config.society import HUB_WEIGHTS, NO_WEIGHTS, Member
from tgrd.data.dataset import Dataset
from tgrd.detectors.base import Detector, History, Spec, Teacher
from tgrd.detectors.extras import EXTRAS
from tgrd.detectors.families import build
from tgrd.training.curve import Curve
from tgrd.training.fitting import fit, seed_training, write_outputs
from tgrd.training.objective import Objective


def train_member(params: Params, key: str, member: Member, data: Dataset) -> None:
    seed = seed_training(member.seed, key)
    if member.family == "import":
        detector = _detector(member).with_classes(data.classes)
    else:
        detector = build_member(params, member, data.classes)
        if member.weights != NO_WEIGHTS:
            detector.load_backbone(None if member.weights == HUB_WEIGHTS else Path(member.weights))
    if (is_whole := data.labelled.all(axis=1)).any():
        data = data.take(np.flatnonzero(is_whole))
    fit(params, key, Objective(detector), data, seed=seed, epochs=member.epochs, overrides=member.train)


def build_member(params: Params, member: Member, classes: tuple[str, ...]) -> Detector:
    """Return an untrained detector of the shape that an entry of params.yaml describes."""
    shape, size = Architecture(**{**params.model.model_dump(), **member.model}), params.train.image_size
    return build(Spec(family=member.family, classes=classes, architecture=shape, image_size=size))


def import_member(key: str, member: Member, classes: Sequence[str] | None) -> None:
    """An expert has `classes` and may be any teacher. A carrier has None, and must be a detector."""
    model = _detector(member) if classes is None else load_member(member, classes)
    if extras := sorted({EXTRAS[task] for task in model.tasks if task != "detect"}):
        note(f"warning: {key} also predicts {' and '.join(extras)}. What is trained from it will not.")
    model.history = History()
    if os.environ.get("RANK", "0") == "0":
        write_outputs(key, model, Curve())


def load_member(member: Member, classes: Sequence[str] | None) -> Teacher:
    """Read the model that an entry of params.yaml imports, with these classes or else with all."""
    from tgrd.importing.any import load_teacher

    return load_teacher(member.imported, names=member.names, aliases=member.aliases, classes=classes)


def _detector(member: Member) -> Detector:
    from tgrd.importing.any import load_any

    return load_any(member.imported, names=member.names, aliases=member.aliases)
