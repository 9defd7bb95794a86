"""How far to trust an expert: from its scores to the chance that a detection is right."""

from dataclasses import replace

import numpy as np

from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections, overlaps

MATCH_IOU = 0.5
_PRIOR_SLOPE = 3.0


def _logit(probability: np.ndarray | float) -> np.ndarray:
    clipped = np.clip(probability, 1e-3, 1 - 1e-3)
    return np.log(clipped / (1 - clipped))


def _sigmoid(logit: np.ndarray) -> np.ndarray:
    return (1 + np.tanh(logit / 2)) / 2


def calibrate(
    found: Detections, truth: Dataset, images: np.ndarray, default: float
) -> tuple[Detections, np.ndarray]:
    """Return `found` with chances for scores, and [K] the score at which a box is as likely right as wrong.

    A logistic curve, with one slope and a threshold per class, is fitted on these held-out images. A class
    with little evidence stays near the expert's other classes, and an expert with none keeps `default`.
    """
    rows, right = judge(found, truth.with_classes(found.classes), images)
    count = len(found.classes)
    features = np.column_stack(
        [_logit(found.scores[rows]) - _logit(default), np.ones(len(rows)), np.eye(count)[found.labels[rows]]]
    )
    prior = np.array([_PRIOR_SLOPE, *np.zeros(count + 1)])
    weights, stiffness = prior.copy(), np.diag([0.5, 0.25, *np.ones(count)])
    # Newton's method with the curvature bounded by 1/4, which cannot overshoot.
    inverse = np.linalg.inv(features.T @ features / 4 + stiffness)
    for _ in range(500):
        weights -= inverse @ (
            features.T @ (_sigmoid(features @ weights) - right) + stiffness @ (weights - prior)
        )
    slope = max(weights[0], 0.1)
    offsets = weights[1] + weights[2:] - slope * _logit(default)
    chances = _sigmoid(slope * _logit(found.scores) + offsets[found.labels])
    return replace(found, scores=chances), _sigmoid(-offsets / slope)


def judge(found: Detections, truth: Dataset, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the detections that the labels can judge, and whether each is the best one on a true box."""
    rows, right = [], []
    for image in images:
        span = truth.span(image)
        here = rows_of(found, image)
        here = here[truth.labelled[image, found.labels[here]]]
        hits = overlaps(found.boxes[here], truth.boxes[span]) >= MATCH_IOU
        hits &= found.labels[here, None] == truth.labels[span]
        free = ~truth.ignore[span]
        for row, hit in zip(here, hits, strict=True):  # best first
            if (hit & free).any() or not (hit & truth.ignore[span]).any():
                rows.append(row)
                right.append((hit & free).any())
            free[np.flatnonzero(hit & free)[:1]] = False
    return np.array(rows, dtype=np.int64), np.array(right, dtype=np.float64)


def rows_of(found: Detections, image: int) -> np.ndarray:
    """Return one image's detections. They are stored in image order."""
    return np.arange(*np.searchsorted(found.images, [image, image + 1]))
