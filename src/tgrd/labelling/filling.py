"""Filling the gaps in partly labelled data with the experts' predictions. The paper assumes no gaps."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections
from tgrd.labelling.calibration import MATCH_IOU, overlaps, rows_of
from tgrd.labelling.contest import (
    SAME_OBJECT_IOU,
    SURE,
    UNSURE,
    contest,
    faintest,
    groups,
    measure_confusion,
    odds_of_nothing,
)


def pool(found: Sequence[Detections], classes: Sequence[str]) -> Detections:
    """Several experts' detections over one class list, in image order and best first."""
    position = {name: index for index, name in enumerate(classes)}
    labels = np.concatenate([np.array([position[name] for name in one.classes])[one.labels] for one in found])
    images, boxes, scores = (
        np.concatenate([getattr(one, column) for one in found]) for column in ("images", "boxes", "scores")
    )
    order = np.lexsort((-scores, images))
    order = order[(boxes[order, 2:] - boxes[order, :2] >= 1).all(axis=1)]
    return Detections(tuple(classes), images, boxes, scores, labels).take(order)


def fuse(views: Sequence[Detections]) -> Detections:
    """One expert's detections at several scales, as one per object and class, with the mean box and score.

    A view that misses the object counts as a score of 0, since chance mistakes seldom repeat.
    """
    found = pool(views, views[0].classes)
    boxes, scores = found.boxes.copy(), np.zeros_like(found.scores)
    for image in np.unique(found.images):
        rows = rows_of(found, image)
        for group in groups(found, rows, SAME_OBJECT_IOU, by_class=True):
            best = group[: len(views)]
            boxes[best[0]] = np.average(found.boxes[best], axis=0, weights=found.scores[best])
            scores[best[0]] = found.scores[best].sum() / len(views)
    return pool([replace(found, boxes=boxes, scores=scores).take(scores > 0)], found.classes)


def fill_plainly(data: Dataset, found: Detections, threshold: float) -> Dataset:
    """The usual pseudo-labels: every box over one threshold that is not on a true box, once per class."""
    kept = []
    for image in range(len(data)):
        rows = _candidates(data, found, image, threshold)
        kept += [group[0] for group in groups(found, rows, MATCH_IOU, by_class=True)]
    return _add(data, found.take(np.array(kept, dtype=np.int64)), ignore_below=0)


def fill(data: Dataset, found: Detections, held_out: Iterable[int] = ()) -> Dataset:
    """`found.scores` are chances. Boxes on one object compete for its class and vote on its box.

    The labels of the images `held_out` show how often an object is none of the classes claimed for it.
    """
    confusion = measure_confusion(data, found)
    nothing = odds_of_nothing(data, found, confusion, np.fromiter(held_out, np.int64))
    candidates = (_candidates(data, found, image, faintest(nothing)) for image in range(len(data)))
    claims = contest(found, candidates, confusion).with_chances(nothing)
    return _add(data, claims.take(claims.scores >= UNSURE), ignore_below=SURE)


def _candidates(data: Dataset, found: Detections, image: int, least: float) -> np.ndarray:
    """Detections of classes that the image is not labelled for. True labels win: none lies on a true box."""
    rows = rows_of(found, image)
    rows = rows[(found.scores[rows] >= least) & ~data.labelled[image, found.labels[rows]]]
    return rows[~(overlaps(found.boxes[rows], data.boxes[data.span(image)]) >= MATCH_IOU).any(axis=1)]


def _add(data: Dataset, found: Detections, ignore_below: float) -> Dataset:
    owners = np.concatenate([data.owners(), found.images])
    added = {
        "boxes": found.boxes,
        "labels": found.labels.astype(np.int32),
        "areas": (found.boxes[:, 2:] - found.boxes[:, :2]).prod(axis=1),
        "ignore": found.scores < ignore_below,
        "scores": found.scores.astype(np.float32),
    }
    joined: dict = {name: np.concatenate([getattr(data, name), new]) for name, new in added.items()}
    return replace(data, labelled=np.ones_like(data.labelled), **joined).with_owners(owners)
