"""Filling the gaps in partly labelled data with models' predictions. The paper assumes no gaps."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections, overlaps
from tgrd.labelling.calibration import MATCH_IOU, rows_of
from tgrd.labelling.contest import (
    SAME_OBJECT_IOU,
    SURE,
    UNSURE,
    contest,
    fit_background_odds,
    groups,
    least_chance,
    measure_confusion,
)


def pool(found: Sequence[Detections], classes: Sequence[str]) -> Detections:
    """Put several models' detections into one class list, in image order and best first."""
    position = {name: index for index, name in enumerate(classes)}
    labels = np.concatenate(
        [np.array([position[name] for name in part.classes])[part.labels] for part in found]
    )
    images, boxes, scores = (
        np.concatenate([getattr(part, column) for part in found]) for column in ("images", "boxes", "scores")
    )
    order = np.lexsort((-scores, images))
    order = order[(boxes[order, 2:] - boxes[order, :2] >= 1).all(axis=1)]
    return Detections(tuple(classes), images, boxes, scores, labels).take(order)


def fuse(views: Sequence[Detections]) -> Detections:
    """Average one model's detections at several scales into one for each object and class.

    Each view gives its best box. One that misses the object counts as 0, since chance mistakes seldom repeat.
    """
    classes = views[0].classes
    views = [pool([view], classes) for view in views]
    found = pool(views, classes)
    # Pooling is a stable sort, so the same sort tells the view of each row.
    images, scores = (
        np.concatenate([getattr(view, name) for view in views]) for name in ("images", "scores")
    )
    view_of = np.repeat(np.arange(len(views)), [len(view.scores) for view in views])
    view_of = view_of[np.lexsort((-scores, images))]
    boxes, scores = found.boxes.copy(), np.zeros_like(found.scores)
    for group in groups(found, SAME_OBJECT_IOU, by_class=True):
        best = group[np.unique(view_of[group], return_index=True)[1]]
        boxes[group[0]] = np.average(found.boxes[best], axis=0, weights=found.scores[best])
        scores[group[0]] = found.scores[best].sum() / len(views)
    return pool([replace(found, boxes=boxes, scores=scores).take(scores > 0)], classes)


def fill_plainly(
    data: Dataset, found: Detections, threshold: float, exclusive: np.ndarray | None = None
) -> Dataset:
    """Add the usual pseudo-labels: every box over one threshold, once per class."""
    free, covered = _candidates(data, found, threshold, _or_none(exclusive, data))
    kept, doubtful = free.take(unrepeated(free)), covered.take(unrepeated(covered))
    return add_boxes(add_boxes(data, kept, ignore=False), doubtful, ignore=True)


def fill(
    data: Dataset, found: Detections, held_out: Iterable[int] = (), exclusive: np.ndarray | None = None
) -> Dataset:
    """`found.scores` are chances. Boxes on one object compete for its class and vote on its box.

    The labels of the images `held_out` show how often an object is none of the classes predicted for it.
    A box that loses, to another or to a true label, is ignored unless `exclusive` [C, C] holds the pair.
    """
    confusion, exclusive = measure_confusion(data, found), _or_none(exclusive, data)
    background = fit_background_odds(data, found, confusion, np.fromiter(held_out, np.int64))
    free, covered = _candidates(data, found, least_chance(background), exclusive)
    candidates = contest(free, confusion)
    chances = candidates.with_chances(background)
    may_share = (candidates.found.scores >= UNSURE) & ~exclusive[chances.labels, candidates.winners]
    kept = chances.take((chances.scores >= UNSURE) | may_share)
    doubtful = covered.take(unrepeated(covered) & (covered.scores >= UNSURE))
    return add_boxes(add_boxes(data, kept, ignore=kept.scores < SURE), doubtful, ignore=True)


def count_boxes(data: Dataset) -> np.ndarray:
    """Count [C] each class's true and confident model-labelled boxes."""
    return np.bincount(data.labels[~data.ignore], minlength=len(data.classes))


def reopen_gaps(filled: Dataset, given: Dataset, classes: np.ndarray) -> Dataset:
    """For the classes of a [C] mask, an image stays unlabelled unless it holds one of them.

    A class that is background in every image would be unlearned.
    """
    holds = np.zeros_like(given.labelled)
    holds[filled.owners()[~filled.ignore], filled.labels[~filled.ignore]] = True
    return replace(filled, labelled=np.where(classes, given.labelled | holds, filled.labelled))


def _or_none(exclusive: np.ndarray | None, data: Dataset) -> np.ndarray:
    return np.zeros((len(data.classes),) * 2, dtype=bool) if exclusive is None else exclusive


def _candidates(
    data: Dataset, found: Detections, least: float, exclusive: np.ndarray
) -> tuple[Detections, Detections]:
    """Return the detections of classes that their image is not labelled for: those on no true box, and those
    on true boxes that their class may share."""
    found = found.take((found.scores >= least) & ~data.labelled[found.images, found.labels])
    is_covered, is_wrong = np.zeros((2, len(found.scores)), dtype=bool)
    for image in np.unique(found.images):
        rows, span = rows_of(found, image), data.span(image)
        hits = overlaps(found.boxes[rows], data.boxes[span]) >= MATCH_IOU
        is_covered[rows] = hits.any(axis=1)
        is_wrong[rows] = (hits & exclusive[np.ix_(found.labels[rows], data.labels[span])]).any(axis=1)
    return found.take(~is_covered), found.take(is_covered & ~is_wrong)


def unrepeated(found: Detections, iou: float = MATCH_IOU) -> np.ndarray:
    """Return [D] whether each detection repeats no better box of its class."""
    return np.isin(np.arange(len(found.scores)), [group[0] for group in groups(found, iou, by_class=True)])


def add_boxes(data: Dataset, found: Detections, ignore: np.ndarray | bool) -> Dataset:
    """Add the detections as labels. Every image then counts as labelled for every class."""
    owners = np.concatenate([data.owners(), found.images])
    added = {
        "boxes": found.boxes,
        "labels": found.labels.astype(np.int32),
        "areas": (found.boxes[:, 2:] - found.boxes[:, :2]).prod(axis=1),
        "ignore": np.broadcast_to(ignore, found.scores.shape),
        "scores": found.scores.astype(np.float32),
    }
    joined: dict = {name: np.concatenate([getattr(data, name), new]) for name, new in added.items()}
    return replace(data, labelled=np.ones_like(data.labelled), **joined).with_owners(owners)
