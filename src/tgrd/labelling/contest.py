"""Settling the experts' rival claims on one object: its class, its box, and whether it is anything."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections, overlaps
from tgrd.labelling.calibration import MATCH_IOU, judge, rows_of

SURE = 0.5  # a candidate with this chance becomes an object
UNSURE = 0.1  # one with less is background; between the two it is ignored
FAINT = 0.2  # one that starts with less never becomes an object, whatever speaks for it
SAME_OBJECT_IOU = 0.6
_NOTHING = np.geomspace(0.1, 1, 21)  # the odds tried for an object being none of the classes claimed
_BASE_CONFUSION = 0.02  # assumed between any two classes, so that no evidence decides nothing


def measure_confusion(data: Dataset, found: Detections) -> np.ndarray:
    """[C, C] at [c, d]: the share of true objects of class d that an expert surely calls c.

    Counted on images that are not labelled for c, which that expert cannot have been trained on.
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
class Claims:
    """The best detection of each class on each object."""

    found: Detections  # each has its object's box, by a vote of all the detections on it
    odds: np.ndarray
    totals: np.ndarray  # the odds of all claims on the same object
    winners: np.ndarray  # the class of the strongest claim on the same object

    def with_chances(self, nothing: float) -> Detections:
        """At most one claim on an object is right. `nothing` is the odds that none is."""
        chances = self.odds / (nothing + self.totals)
        most = np.where(self.found.scores < FAINT, SURE - 0.01, 1)
        return replace(self.found, scores=np.minimum(chances, most))


def contest(found: Detections, candidates: Iterable[np.ndarray], confusion: np.ndarray) -> Claims:
    """`candidates` holds the rows of one image at a time."""
    rows, boxes, odds, totals, winners = [], [], [], [], []
    for here in candidates:
        for members in groups(found, here, SAME_OBJECT_IOU, by_class=False):
            _, best_of_class = np.unique(found.labels[members], return_index=True)
            claims = members[np.sort(best_of_class)]
            own = _odds(found.scores[claims], found.labels[claims], confusion)
            box = np.average(found.boxes[members], axis=0, weights=found.scores[members] ** 2)
            rows += claims.tolist()
            odds += own.tolist()
            boxes += [box] * len(claims)
            totals += [own.sum()] * len(claims)
            winners += [found.labels[claims[own.argmax()]]] * len(claims)
    voted = replace(found.take(np.array(rows, dtype=np.int64)), boxes=np.reshape(boxes, (-1, 4)))
    return Claims(voted, np.array(odds), np.array(totals), np.array(winners, dtype=np.int64))


def _odds(chances: np.ndarray, labels: np.ndarray, confusion: np.ndarray) -> np.ndarray:
    """A sure claim counts for more when its class is known to set off the other sure claimants."""
    explains = confusion[np.ix_(labels, labels)] / _BASE_CONFUSION  # [other, claim]
    np.fill_diagonal(explains, 1)
    odds = chances / (1 - chances.clip(max=0.999))
    is_sure = chances >= SURE
    return odds * np.where(is_sure[:, None] & is_sure, explains, 1).prod(axis=0)


def odds_of_nothing(data: Dataset, found: Detections, confusion: np.ndarray, held_out: np.ndarray) -> float:
    """The most likely value on these images, and 1 without evidence.

    Many of an expert's mistakes are on objects that another expert knows. They have lowered its chances
    once, in calibration, and they lose the contest too. A claim that has no rival is better than its chance.
    """
    here = (rows_of(found, image) for image in held_out)
    claims = contest(found, (rows[found.scores[rows] >= faintest(_NOTHING[0])] for rows in here), confusion)
    has_gaps = ~data.labelled.all(axis=0)  # the other classes are never filled in
    judged, right = judge(claims.found, replace(data, labelled=data.labelled & has_gaps), held_out)

    def log_posterior(nothing: float) -> float:
        chances = claims.with_chances(nothing).scores[judged].clip(1e-3, 1 - 1e-3)
        return np.log(np.where(right, chances, 1 - chances)).sum() - np.log(nothing) ** 2 / 2

    return max(_NOTHING, key=log_posterior)


def faintest(nothing: float) -> float:
    """The least chance that a claim needs to be more than background, when it has no rival."""
    return UNSURE * nothing / (UNSURE * nothing + 1 - UNSURE)


def groups(found: Detections, rows: np.ndarray, iou: float, by_class: bool) -> list[np.ndarray]:
    """Greedy clusters of rows that come best first, as in non-maximum suppression."""
    same = overlaps(found.boxes[rows], found.boxes[rows]) >= iou
    if by_class:
        same &= found.labels[rows, None] == found.labels[rows]
    free, clusters = np.ones(len(rows), dtype=bool), []
    for leader in range(len(rows)):
        if free[leader]:
            clusters.append(rows[same[leader] & free])
            free &= ~same[leader]
    return clusters
