"""Which box each anchor or region learns, for a whole batch of padded boxes at once."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from tgrd.data.batch import NO_BOX, Batch, send
from tgrd.detectors.parts.boxes import area, intersection, iou, margin

BACKGROUND, UNUSED = -1, -2  # a match is one of these, or the index of a box
_MAX_PAIRS = 2**24  # of an anchor and a box, at once
_MOSTLY_INSIDE, _WELL_OVERLAPPED = 0.5, 0.3


def in_parts(
    function: Callable[..., Tensor], boxes: Tensor, labels: Tensor, count: int, own: Tensor | None = None
) -> Tensor:
    """`function(boxes, labels)` for as many images at a time as can be paired with `count` anchors.

    `own` [B, N] tells which anchors each image has. If given, it is the function's third argument.
    """
    arguments = (boxes, labels) if own is None else (boxes, labels, own)
    images = max(1, _MAX_PAIRS // (boxes.shape[1] * count))
    if images >= len(boxes):
        return function(*arguments)
    parts = zip(*(argument.split(images) for argument in arguments), strict=True)
    return torch.cat([function(*part) for part in parts])


def overlaps(candidates: Tensor, boxes: Tensor, labels: Tensor) -> Tensor:
    """Return [B, M, N] IoU with candidates [N, 4] or [B, N, 4]; 0 for a box that is padding."""
    return iou((boxes * (labels != NO_BOX)[..., None])[:, :, None], candidates.unsqueeze(-3))


def match_anchors(anchors: Tensor, batch: Batch, low: float, high: float) -> Tensor:
    """Return [B, N] matches: objects from IoU `high` and each box's best anchors, background under `low`."""

    def match(boxes: Tensor, labels: Tensor) -> Tensor:
        quality = overlaps(anchors, boxes, labels)
        best, index = quality.max(1)
        is_closest = (quality >= quality.amax(2, keepdim=True).clamp(min=1e-12)).any(1)
        return torch.where((best >= high) | is_closest, index, torch.where(best < low, BACKGROUND, UNUSED))

    return in_parts(match, batch.boxes, batch.labels, len(anchors))


def match_by_claim(
    anchors: Tensor, batch: Batch, low: float, high: float, least: float, own: Tensor | None
) -> Tensor:
    """MMDetection's `match_anchors`: a box claims its best anchors from any other box, if their IoU is at
    least `least`. The last box to claim an anchor gets it. Anchors that are not an image's `own` are UNUSED.
    """

    def match(boxes: Tensor, labels: Tensor, own: Tensor | None = None) -> Tensor:
        quality = overlaps(anchors, boxes, labels)
        if own is not None:
            quality.mul_(own[:, None])
        best, index = quality.max(1)
        matches = torch.where(best >= high, index, torch.where(best < low, BACKGROUND, UNUSED))
        claims = quality >= quality.amax(2, keepdim=True).clamp(min=max(least, 1e-12))
        numbers = torch.arange(1, 1 + boxes.shape[1], device=boxes.device, dtype=torch.int32)
        last = (claims * numbers[:, None]).amax(1)
        return only_own(torch.where(last > 0, last - 1, matches), own)

    return in_parts(match, batch.boxes, batch.labels, len(anchors), own)


def only_own(matches: Tensor, own: Tensor | None) -> Tensor:
    """Return the matches, with UNUSED at the anchors that an image has only through its batch's padding."""
    return matches if own is None else matches.masked_fill(~own, UNUSED)


def covered(candidates: Tensor, regions: Tensor) -> Tensor:
    """Tell [B, I, N] whether a box lies mostly in a region or overlaps it well, or a point lies in it."""
    regions, candidates = regions[:, :, None], candidates.unsqueeze(-3)
    if candidates.shape[-1] == 2:
        return margin(regions, candidates) >= 0
    shared, own = intersection(regions, candidates), area(candidates)
    return (shared > _MOSTLY_INSIDE * own) | (shared > _WELL_OVERLAPPED * (own + area(regions) - shared))


def spare_ignored(matches: Tensor, candidates: Tensor, batch: Batch) -> Tensor:
    """Return the matches, without the background that is covered by an ignored region of any class."""
    if not batch.ignore_boxes.shape[1]:
        return matches

    def ignored(regions: Tensor, labels: Tensor) -> Tensor:
        return (covered(candidates, regions) & (labels != NO_BOX)[..., None]).any(1)

    if candidates.dim() == 3:  # each image's own few regions
        spared = ignored(batch.ignore_boxes, batch.ignore_labels)
    else:
        spared = in_parts(ignored, batch.ignore_boxes, batch.ignore_labels, len(candidates))
    return matches.masked_fill(spared & (matches == BACKGROUND), UNUSED)


def taught_classes(matches: Tensor, candidates: Tensor, batch: Batch, classes: int) -> Tensor:
    """Return [B, N, K or 1] bool: the outputs of a sigmoid head that the loss covers."""
    used = (matches != UNUSED)[..., None]
    centres = (candidates[..., :2] + candidates[..., -2:]) / 2  # of boxes or of points
    if (unlabelled := batch.unlabelled(centres)) is not None:
        used = used & ~unlabelled
    if not batch.ignore_boxes.shape[1]:
        return used

    def is_clear(regions: Tensor, labels: Tensor) -> Tensor:
        of_class = labels[..., None] == torch.arange(classes, device=labels.device)  # [B, I, K]
        return covered(candidates, regions).mT.float() @ of_class.float() == 0

    clear = in_parts(is_clear, batch.ignore_boxes, batch.ignore_labels, len(candidates))
    return (clear | (matches >= 0)[..., None]) & used


def sample(
    matches: Tensor, batch: Batch, total: int, most_objects: int, stream: int, by_rank: bool = False
) -> tuple[Tensor, Tensor]:
    """Up to `total` random candidates of each image, objects first: their indices and their matches.

    Both are [B, S]; a place that could not be filled is UNUSED. The draw depends on the image's seed alone.
    With `by_rank`, UNUSED candidates take no random number, so adding some does not change the draw.
    """
    count = matches.shape[1]
    draws = [np.random.default_rng([seed % 2**64, stream]).random(count, np.float32) for seed in batch.seeds]
    keys = send(torch.from_numpy(np.stack(draws)), matches.device)
    if by_rank:
        keys = keys.gather(1, ((matches != UNUSED).cumsum(1) - 1).clamp(min=0))
    object_keys, objects = keys.masked_fill(matches < 0, -4).topk(min(most_objects, count), sorted=False)
    priority = keys.masked_fill(matches != BACKGROUND, -1).scatter_reduce_(
        1, objects, object_keys + 2, "amax"
    )
    priority, chosen = priority.topk(min(total, count))
    return chosen, matches.gather(1, chosen).masked_fill_(priority < 0, UNUSED)
