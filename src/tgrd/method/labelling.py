"""Filling the gaps in partly labelled data with the experts' predictions. The paper assumes no gaps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections
from tgrd.method.calibration import MATCH_IOU, overlaps, rows_of

_SURE = 0.5  # a candidate with this chance becomes an object
_UNSURE = 0.1  # one with less is background; between the two it is ignored
_SAME_OBJECT_IOU = 0.6
_BASE_CONFUSION = 0.02  # assumed between any two classes, so that no evidence decides nothing


def pool(found: Sequence[Detections], classes: Sequence[str]) -> Detections:
    """Several experts' detections over one class list, in image order and best first."""
    position = {name: index for index, name in enumerate(classes)}
    labels = np.concatenate([np.array([position[name] for name in one.classes])[one.labels] for one in found])
    images, boxes, scores = (
        np.concatenate([getattr(one, column) for one in found]) for column in ("images", "boxes", "scores")
    )
    order = np.lexsort((-scores, images))
    order = order[(boxes[order, 2:] - boxes[order, :2] >= 1).all(axis=1)]
    return Detections(tuple(classes), images[order], boxes[order], scores[order], labels[order])


def fuse(views: Sequence[Detections]) -> Detections:
    """One expert's detections at several scales, as one per object and class, with the mean box and score.

    A view that misses the object counts as a score of 0, since chance mistakes seldom repeat.
    """
    found = pool(views, views[0].classes)
    boxes, scores = found.boxes.copy(), np.zeros_like(found.scores)
    for image in np.unique(found.images):
        rows = rows_of(found, image)
        for group in _groups(found, rows, _SAME_OBJECT_IOU, by_class=True):
            best = group[: len(views)]
            boxes[best[0]] = np.average(found.boxes[best], axis=0, weights=found.scores[best])
            scores[best[0]] = found.scores[best].sum() / len(views)
    kept = scores > 0
    fused = Detections(found.classes, found.images[kept], boxes[kept], scores[kept], found.labels[kept])
    return pool([fused], found.classes)


def fill_plainly(data: Dataset, found: Detections, threshold: float) -> Dataset:
    """The usual pseudo-labels: every box over one threshold that is not on a true box, once per class."""
    kept = []
    for image in range(len(data)):
        rows = _candidates(data, found, image, threshold)
        kept += [group[0] for group in _groups(found, rows, MATCH_IOU, by_class=True)]
    chosen = np.array(kept, dtype=np.int64)
    return _add(data, found, chosen, found.boxes[chosen], np.zeros(len(chosen), dtype=bool))


def fill(data: Dataset, found: Detections) -> Dataset:
    """`found.scores` are chances. Boxes on one object compete for its class and vote on its box."""
    confusion = measure_confusion(data, found)
    kept, boxes, ignore = [], [], []
    for image in range(len(data)):
        rows = _candidates(data, found, image, _UNSURE)
        for members in _groups(found, rows, _SAME_OBJECT_IOU, by_class=False):
            box = np.average(found.boxes[members], axis=0, weights=found.scores[members] ** 2)
            _, best_of_class = np.unique(found.labels[members], return_index=True)
            claims = members[np.sort(best_of_class)]
            chances = _arbitrate(found.scores[claims], found.labels[claims], confusion)
            for claim, chance in zip(claims, chances, strict=True):
                if chance >= _UNSURE:
                    kept.append(claim)
                    boxes.append(box)
                    ignore.append(chance < _SURE)
    return _add(
        data, found, np.array(kept, dtype=np.int64), np.reshape(boxes, (-1, 4)), np.array(ignore, dtype=bool)
    )


def measure_confusion(data: Dataset, found: Detections) -> np.ndarray:
    """[C, C] at [c, d]: the share of true objects of class d that an expert surely calls c.

    Counted on images that are not labelled for c, which that expert cannot have been trained on.
    """
    count = len(data.classes)
    fired, seen = np.zeros((count, count)), np.zeros((count, count))
    for image in range(len(data)):
        span, rows = data.span(image), rows_of(found, image)
        rows = rows[found.scores[rows] >= _SURE]
        hits = overlaps(data.boxes[span], found.boxes[rows]) >= MATCH_IOU
        for label, hit in zip(data.labels[span][~data.ignore[span]], hits[~data.ignore[span]], strict=True):
            seen[:, label] += ~data.labelled[image]
            called = np.unique(found.labels[rows[hit]])
            fired[called, label] += ~data.labelled[image, called]
    return fired / (seen + 1) + _BASE_CONFUSION


def _arbitrate(chances: np.ndarray, labels: np.ndarray, confusion: np.ndarray) -> np.ndarray:
    """The chance of each class claimed for one object. At most one is right, and a claim counts for
    more when its class is known to set off the other claimants."""
    odds = chances / (1 - chances.clip(max=0.999))
    explains = confusion[np.ix_(labels, labels)] / _BASE_CONFUSION  # [other, claim]
    np.fill_diagonal(explains, 1)
    odds = odds * np.where((chances >= _SURE)[:, None], explains, 1).prod(axis=0)
    return odds / (1 + odds.sum())


def _candidates(data: Dataset, found: Detections, image: int, least: float) -> np.ndarray:
    """Detections of classes that the image is not labelled for. True labels win: none lies on a true box."""
    rows = rows_of(found, image)
    rows = rows[(found.scores[rows] >= least) & ~data.labelled[image, found.labels[rows]]]
    return rows[~(overlaps(found.boxes[rows], data.boxes[data.span(image)]) >= MATCH_IOU).any(axis=1)]


def _groups(found: Detections, rows: np.ndarray, iou: float, by_class: bool) -> list[np.ndarray]:
    """Greedy clusters of rows that come best first, as in non-maximum suppression."""
    same = overlaps(found.boxes[rows], found.boxes[rows]) >= iou
    if by_class:
        same &= found.labels[rows, None] == found.labels[rows]
    free, groups = np.ones(len(rows), dtype=bool), []
    for leader in range(len(rows)):
        if free[leader]:
            groups.append(rows[same[leader] & free])
            free &= ~same[leader]
    return groups


def _add(
    data: Dataset, found: Detections, rows: np.ndarray, boxes: np.ndarray, ignore: np.ndarray
) -> Dataset:
    owners = np.concatenate([data.owners(), found.images[rows]])
    added = {
        "boxes": boxes,
        "labels": found.labels[rows].astype(np.int32),
        "areas": (boxes[:, 2:] - boxes[:, :2]).prod(axis=1),
        "ignore": ignore,
        "scores": found.scores[rows].astype(np.float32),
    }
    joined: dict = {name: np.concatenate([getattr(data, name), new]) for name, new in added.items()}
    return replace(data, labelled=np.ones_like(data.labelled), **joined).with_owners(owners)
