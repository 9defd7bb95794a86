"""Settling rival predictions on one object: its class, its box, and whether it is anything."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections, overlaps
from tgrd.labelling.calibration import MATCH_IOU, judge, rows_of

SURE = 0.5  # a candidate with this chance becomes an object
UNSURE = 0.1  # one with less is background; between the two it is ignored
LEAST_START = 0.2  # one that starts with less never becomes an object, whatever speaks for it
SAME_OBJECT_IOU = 0.6
# The odds tried for an object being none of the predicted classes.
_BACKGROUND_ODDS = np.geomspace(0.1, 1, 21)
_BASE_CONFUSION = 0.02  # assumed between any two classes, so that no evidence decides nothing


def measure_confusion(data: Dataset, found: Detections) -> np.ndarray:
    """Return [C, C], at [c, d] the share of true objects of class d that a model confidently calls c.

    Counted on images that are not labelled for c, which that model cannot have been trained on.
    """
    count = len(data.classes)
    fired, seen = np.zeros((count, count)), np.zeros((count, count))
    for image in range(len(data)):
        span, rows = data.span(image), rows_of(found, image)
        rows = rows[found.scores[rows] >= SURE]
        hits = overlaps(data.boxes[span], found.boxes[rows]) >= MATCH_IOU
        for label, hit in zip(data.labels[span][~data.ignore[span]], hits[~data.ignore[span]], strict=True):
            seen[:, label] += ~data.labelled[image]
            called = np.unique(found.labels[rows[hit]])
            fired[called, label] += ~data.labelled[image, called]
    return fired / (seen + 1) + _BASE_CONFUSION


@dataclass(frozen=True, eq=False)
class Candidates:
    """It holds the best detection of each class on each object."""

    found: Detections  # each has its object's box, by a vote of all the detections on it
    odds: np.ndarray
    totals: np.ndarray  # the odds of all candidates on the same object
    winners: np.ndarray  # the class of the strongest candidate on the same object

    def with_chances(self, background: float) -> Detections:
        """At most one candidate on an object is right. `background` is the odds that none is."""
        chances = self.odds / (background + self.totals)
        most = np.where(self.found.scores < LEAST_START, SURE - 0.01, 1)
        return replace(self.found, scores=np.minimum(chances, most))


def contest(found: Detections, confusion: np.ndarray) -> Candidates:
    """Group the detections by object."""
    rows, boxes, odds, totals, winners = [], [], [], [], []
    for members in groups(found, SAME_OBJECT_IOU, by_class=False):
        _, best_of_class = np.unique(found.labels[members], return_index=True)
        candidates = members[np.sort(best_of_class)]
        own = _odds(found.scores[candidates], found.labels[candidates], confusion)
        box = np.average(found.boxes[members], axis=0, weights=found.scores[members] ** 2)
        rows += candidates.tolist()
        odds += own.tolist()
        boxes += [box] * len(candidates)
        totals += [own.sum()] * len(candidates)
        winners += [found.labels[candidates[own.argmax()]]] * len(candidates)
    voted = replace(found.take(np.array(rows, dtype=np.int64)), boxes=np.reshape(boxes, (-1, 4)))
    return Candidates(voted, np.array(odds), np.array(totals), np.array(winners, dtype=np.int64))


def _odds(chances: np.ndarray, labels: np.ndarray, confusion: np.ndarray) -> np.ndarray:
    """A sure candidate counts for more when its class is known to set off the other sure candidates."""
    explains = confusion[np.ix_(labels, labels)] / _BASE_CONFUSION  # [other, candidate]
    np.fill_diagonal(explains, 1)
    odds = chances / (1 - chances.clip(max=0.999))
    is_sure = chances >= SURE
    return odds * np.where(is_sure[:, None] & is_sure, explains, 1).prod(axis=0)


def fit_background_odds(
    data: Dataset, found: Detections, confusion: np.ndarray, held_out: np.ndarray
) -> float:
    """Return the odds that an object is none of its candidates: the most likely value, or 1 with no evidence.

    Many of a model's mistakes are on objects that another model knows. They have lowered its chances
    once, in calibration, and they lose the contest too. One that has no rival is better than its chance.
    """
    is_tried = np.isin(found.images, held_out) & (found.scores >= least_chance(_BACKGROUND_ODDS[0]))
    candidates = contest(found.take(is_tried), confusion)
    has_gaps = ~data.labelled.all(axis=0)  # the other classes are never filled in
    judged, right = judge(candidates.found, replace(data, labelled=data.labelled & has_gaps), held_out)

    def log_posterior(background: float) -> float:
        chances = candidates.with_chances(background).scores[judged].clip(1e-3, 1 - 1e-3)
        return np.log(np.where(right, chances, 1 - chances)).sum() - np.log(background) ** 2 / 2

    return max(_BACKGROUND_ODDS, key=log_posterior)


def least_chance(background: float) -> float:
    """Return the least chance that a candidate needs to be more than background, when it has no rival."""
    return UNSURE * background / (UNSURE * background + 1 - UNSURE)


def groups(found: Detections, iou: float, by_class: bool) -> Iterator[np.ndarray]:
    """Cluster each image's rows, which come best first, greedily, as in non-maximum suppression."""
    for image in np.unique(found.images):
        rows = rows_of(found, image)
        same = overlaps(found.boxes[rows], found.boxes[rows]) >= iou
        if by_class:
            same &= found.labels[rows, None] == found.labels[rows]
        free = np.ones(len(rows), dtype=bool)
        for leader in range(len(rows)):
            if free[leader]:
                yield rows[same[leader] & free]
                free &= ~same[leader]
