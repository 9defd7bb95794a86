"""Box geometry on fp32 x1, y1, x2, y2. Leading dimensions broadcast."""

import math

import torch
from torch import Tensor

from tgrd.data.batch import Batch

_MAX_LOG_GROWTH = math.log(1000 / 16)


def area(boxes: Tensor) -> Tensor:
    return (boxes[..., 2] - boxes[..., 0]) * (boxes[..., 3] - boxes[..., 1])


def intersection(a: Tensor, b: Tensor) -> Tensor:
    """Without gradient. One coordinate at a time and in place, as the result can be very large."""
    width, height = (
        torch.minimum(a[..., axis + 2], b[..., axis + 2])
        .sub_(torch.maximum(a[..., axis], b[..., axis]))
        .clamp_(min=0)
        for axis in (0, 1)
    )
    return width.mul_(height)


def iou(a: Tensor, b: Tensor) -> Tensor:
    """Without gradient. Two empty boxes give 0."""
    shared = intersection(a, b)
    return shared.div_((area(a) + area(b)).sub_(shared).clamp_(min=1e-9))


def giou_loss(predicted: Tensor, wanted: Tensor) -> Tensor:
    """1 − GIoU of each pair."""
    (low, high), (wanted_low, wanted_high) = predicted.split(2, -1), wanted.split(2, -1)
    inner = (torch.minimum(high, wanted_high) - torch.maximum(low, wanted_low)).clamp(min=0)
    outer = torch.maximum(high, wanted_high) - torch.minimum(low, wanted_low)
    widths, heights = torch.stack([inner, outer, high - low, wanted_high - wanted_low]).unbind(-1)
    shared, hull, own, other = (widths * heights).unbind()
    union = own + other - shared
    return 1 - shared / (union + 1e-7) + (hull - union) / (hull + 1e-7)


def to_deltas(boxes: Tensor, anchors: Tensor, weights: tuple[float, float] = (1, 1)) -> Tensor:
    """R-CNN's encoding: the centre's shift and the log of the growth, each times its weight."""
    (centre, size), (anchor_centre, anchor_size) = _centred(boxes), _centred(anchors)
    shift, growth = (centre - anchor_centre) / anchor_size, (size / anchor_size).log()
    return torch.cat([weights[0] * shift, weights[1] * growth], -1)


def from_deltas(deltas: Tensor, anchors: Tensor, weights: tuple[float, float] = (1, 1)) -> Tensor:
    centre, size = _centred(anchors)
    centre = centre + deltas[..., :2] / weights[0] * size
    half = (deltas[..., 2:] / weights[1]).clamp(max=_MAX_LOG_GROWTH).exp() * size / 2
    return torch.cat([centre - half, centre + half], -1)


def to_distances(boxes: Tensor, points: Tensor) -> Tensor:
    """Return the distances from each point to its box's left, top, right and bottom."""
    return torch.cat([points - boxes[..., :2], boxes[..., 2:] - points], -1)


def from_distances(distances: Tensor, points: Tensor) -> Tensor:
    return torch.cat([points - distances[..., :2], points + distances[..., 2:]], -1)


def margin(boxes: Tensor, points: Tensor) -> Tensor:
    """Return the distance from a point to its box's nearest side, negative outside."""
    x, y = points.unbind(-1)
    across = torch.minimum(x - boxes[..., 0], boxes[..., 2] - x)
    return torch.minimum(across, torch.minimum(y - boxes[..., 1], boxes[..., 3] - y))


def clip(boxes: Tensor, batch: Batch) -> Tensor:
    """Return [B, ..., 4] boxes, each within its own image."""
    heights, widths = batch.size_tensor.float().unbind(1)
    limits = torch.stack([widths, heights] * 2, 1).view(-1, *[1] * (boxes.dim() - 2), 4)
    return torch.minimum(boxes.clamp(min=0), limits)


def take(values: Tensor, indices: Tensor) -> Tensor:
    """Return [B, S, C]: the rows [B, S] of each image's values [B, N, C]."""
    return values.gather(1, indices[..., None].expand(-1, -1, values.shape[-1]))


def _centred(boxes: Tensor) -> tuple[Tensor, Tensor]:
    size = boxes[..., 2:] - boxes[..., :2]
    return boxes[..., :2] + size / 2, size
