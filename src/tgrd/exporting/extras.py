"""Masks, keypoints and rotated boxes in a traced graph, as tensors with a row for each box."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn import functional
from torchvision.ops import box_convert

from tgrd.detectors.base import Prediction
from tgrd.detectors.extras import Task
from tgrd.merging.models.joined import pooled

OUTPUTS: dict[Task, str] = {"segment": "masks", "pose": "keypoints", "obb": "rotated_boxes"}


@dataclass(frozen=True)
class HeadExtras:
    """What one head gives beside boxes, in the pixels of its network's input."""

    task: Task
    values: Tensor  # [D, 1 + E]: 1 if the box is this head's, then what `Yolo.kept_cells` gives for it
    corner: Tensor  # [2] where the image starts in that input
    gain: Tensor  # [2] the image's pixels for one of the input's
    prototypes: Tensor | None = None  # [M, h, w]
    cell: float = 0  # the side of one of their cells


def head_extras(
    task: Task, values: Tensor, corner: Tensor, maps: Tensor | None, cell: float
) -> tuple[HeadExtras, ...]:
    """Return the extras of one head's boxes, or none if it gives only boxes. Only masks need `maps`."""
    if task == "detect":
        return ()
    values, prototypes = functional.pad(values, (1, 0), value=1.0), maps if task == "segment" else None
    return (HeadExtras(task, values, corner[:2], torch.ones(2), prototypes, cell),)


@dataclass(frozen=True)
class Found:
    detections: Prediction
    extras: tuple[HeadExtras, ...] = ()

    def scaled(self, gain: Tensor) -> Found:
        """Return it in a larger image. `gain` is [4], as a box."""
        return Found(
            replace(self.detections, boxes=self.detections.boxes * gain),
            tuple(replace(head, gain=head.gain * gain[:2]) for head in self.extras),
        )


def united(found: Sequence[Found], tables: Sequence[Sequence[int]], most: int) -> Found:
    """Do what `joined.unite` does, and keep each head's values in step with the boxes."""
    every, best = pooled([part.detections for part in found], tables)
    best, extras = best[:most], []
    counts = [torch._shape_as_tensor(part.detections.scores)[0] for part in found]
    for part, count, end in zip(found, counts, accumulate(counts), strict=True):
        rows = torch.where((best >= end - count) & (best < end), best - (end - count) + 1, 0)
        extras += [replace(own, values=_after_zeros(own.values)[rows]) for own in part.extras]
    return Found(every.take(best), tuple(extras))


def outputs(found: Found, size: Tensor) -> list[Tensor]:
    """Return boxes, scores and labels, then those of `OUTPUTS` that any head gives, in an image of `size`."""
    boxes = found.detections.boxes
    tensors = [boxes, found.detections.scores, found.detections.labels]
    for task, build in zip(OUTPUTS, (_masks, _keypoints, _rotated_boxes), strict=True):
        if heads := [head for head in found.extras if head.task == task]:
            heads = [replace(head, values=_after_zeros(head.values)) for head in heads]
            tensors.append(build(heads, _after_zeros(boxes), size)[1:])
    return tensors


def _after_zeros(rows: Tensor) -> Tensor:
    """Put a row of zeros first. It also keeps a tensor from being empty, which runtimes cannot reshape."""
    return torch.cat([torch.zeros(1, int(rows.shape[1])), rows])


def _masks(heads: Sequence[HeadExtras], boxes: Tensor, size: Tensor) -> Tensor:
    """Return [D, H, W] bool. A box that has no mask is filled."""
    across, down = (torch.arange(side).float() for side in size.long().unbind())  # type: ignore[call-overload]
    left, top, right, bottom = boxes[:, :, None, None].unbind(1)
    masks = ((across >= left) & (across < right)) & ((down[:, None] >= top) & (down[:, None] < bottom))
    for head in heads:
        assert head.prototypes is not None
        logits = (head.values[:, 1:] @ head.prototypes.flatten(1)).view(-1, *head.prototypes.shape[1:])
        for axis, pixels in enumerate((across, down)):  # as `Mask.pixels` does
            last = torch._shape_as_tensor(logits)[2 - axis].float() - 1
            places = ((pixels + 0.5) / head.gain[axis] + head.corner[axis]) / head.cell - 0.5
            places = places.clamp(min=0).minimum(last)
            low, high = places.floor(), (places.floor() + 1).minimum(last)
            share = (places - low)[:, None] if axis else places - low
            below, above = (logits.index_select(2 - axis, index.long()) for index in (low, high))
            logits = below + (above - below) * share
        masks = masks & ((logits > 0) | (head.values[:, 0] == 0)[:, None, None])
    return masks


def _keypoints(heads: Sequence[HeadExtras], boxes: Tensor, size: Tensor) -> Tensor:
    """Return [D, K, 3] for the largest K. Keypoints that a box does not have are all zero."""
    counts, padded = [int(head.values.shape[1]) // 3 for head in heads], []
    for head, count in zip(heads, counts, strict=True):
        points = head.values[:, 1:].reshape(-1, count, 3)
        places = ((points[..., :2] - head.corner) * head.gain).clamp(min=0).minimum(size)
        points = torch.cat([places, points[..., 2:]], -1) * head.values[:, :1, None]
        padded.append(functional.pad(points, (0, 0, 0, max(counts) - count)))
    return torch.stack(padded).sum(0)


def _rotated_boxes(heads: Sequence[HeadExtras], boxes: Tensor, size: Tensor) -> Tensor:
    """Return [D, 5]. An upright box has an angle of 0."""
    rotated = functional.pad(box_convert(boxes, "xyxy", "cxcywh"), (0, 1))
    for head in heads:
        is_own, centres, sides, angles = head.values.split([1, 2, 2, 1], 1)
        own = torch.cat([(centres - head.corner) * head.gain, sides * head.gain, angles], 1)
        rotated = torch.where(is_own > 0, own, rotated)
    return rotated
