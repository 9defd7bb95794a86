"""Measuring candidate branches on the selection images: training images that their trial left out."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections
from tgrd.data.splitting import hold_out
from tgrd.detectors.base import Detector, Teacher
from tgrd.detectors.inference import detect
from tgrd.evaluation.scoring import score
from tgrd.labelling.filling import count_boxes
from tgrd.merging.checking.classes import LEAST_SCORE, MOST_BOXES
from tgrd.merging.checking.resampling import resampled_ap
from tgrd.merging.models.grafted import Branch, Grafted
from tgrd.runtime.processes import World

_MOST_IMAGES = 1000
_FULL_SAY = 50  # boxes in the selection images, from which a class counts in full


def detect_branches(
    trunk: Detector, branches: Sequence[Branch], images: Dataset, world: World
) -> list[Detections]:
    """Return each branch's detections, from one pass of the first model."""
    whole = Grafted.of(trunk, branches)
    found = detect(whole, images, world, LEAST_SCORE, MOST_BOXES * len(whole.heads), label="comparing")
    own = [found.take(np.isin(found.labels, rows)) for rows in whole.tables[1:]]
    return [
        replace(boxes, classes=branch.detector.classes, labels=boxes.labels - rows.start)
        for boxes, branch, rows in zip(own, branches, whole.tables[1:], strict=True)
    ]


def detect_donor(donor: Teacher, images: Dataset, world: World) -> Detections:
    """Return the donor's detections, from the same score and as many as a branch may give."""
    return detect(donor, images, world, LEAST_SCORE, MOST_BOXES, label="scoring the donor")


def selection_images(data: Dataset, share: float, seed: int) -> np.ndarray:
    """Return [N] which images choose a branch, and are kept from the trial. No class goes with them."""
    count = min(math.ceil(share * len(data)), _MOST_IMAGES)
    return hold_out(data, count, np.random.default_rng(seed).permutation(len(data)), keep_classes=True)


def selection_ap(truth: Dataset, found: Detections) -> tuple[float | None, np.ndarray | None]:
    """Return the AP in points, and [DRAWS] that of each resampling; or None if the images hold no object.

    A class with few boxes counts for less, or it would decide between branches by chance.
    """
    if not (aps := score(truth, found)["per_class"]):
        return None, None
    says, resampled = (
        count_boxes(truth.with_classes(list(aps))).clip(0, _FULL_SAY),
        resampled_ap(truth, found),
    )
    draws = np.ma.average(np.ma.masked_invalid([resampled[name] for name in aps]), axis=0, weights=says)
    return round(float(np.average(list(aps.values()), weights=says)), 2), np.ma.filled(draws, np.nan)
