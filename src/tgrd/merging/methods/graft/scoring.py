"""Measuring candidate branches on training images that they were not trained on."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections
from tgrd.detectors.base import Detector
from tgrd.detectors.inference import detect
from tgrd.evaluation.scoring import score
from tgrd.labelling.filling import count_boxes
from tgrd.merging.models.grafted import Branch, Grafted
from tgrd.runtime.processes import World

_MOST_BOXES = 1000  # for each branch, so that one's boxes do not crowd out another's
_MOST_PHOTOS = 1000
_FULL_SAY = 50  # held-out boxes, from which a class counts in full
_COPY = re.compile(r"\.rf\.[0-9a-f]+\.\w+$")  # how Roboflow ends the names of a photo's augmented copies


def detect_branches(
    trunk: Detector, branches: Sequence[Branch], images: Dataset, world: World, least_score: float
) -> list[Detections]:
    """Return each branch's detections, from one pass of the first model."""
    whole = Grafted.of(trunk, branches)
    found = detect(whole, images, world, least_score, _MOST_BOXES * len(whole.heads), label="comparing")
    own = [found.take(np.isin(found.labels, rows)) for rows in whole.tables[1:]]
    return [
        replace(boxes, classes=branch.detector.classes, labels=boxes.labels - rows.start)
        for boxes, branch, rows in zip(own, branches, whole.tables[1:], strict=True)
    ]


def hold_out(data: Dataset, share: float, seed: int) -> np.ndarray:
    """Return [N] which images to keep from training. Copies of a photo stay together, and no class goes."""
    first: dict[str, int] = {}
    names = (_COPY.sub("", str(data.path(index))) for index in range(len(data)))
    photos = np.array([first.setdefault(name, len(first)) for name in names])
    count = min(math.ceil(share * len(first)), _MOST_PHOTOS)
    is_held = np.random.default_rng(seed).permutation(len(first))[photos] < count
    gone = [name for name in data.classes if not data.has_instance([name])[~is_held].any()]
    return is_held & ~np.isin(photos, photos[data.has_instance(gone)])


def held_out_ap(truth: Dataset, found: Detections) -> float | None:
    """Return the AP in points, or None if the images hold no object.

    A class with few boxes counts for less, or it would decide between branches by chance.
    """
    aps = score(truth, found)["per_class"]
    boxes = count_boxes(truth.with_classes(list(aps))) if aps else np.zeros(0)
    return (
        round(float(np.average(list(aps.values()), weights=boxes.clip(0, _FULL_SAY))), 2)
        if boxes.any()
        else None
    )
