"""YOLO's detection loss on padded boxes, in fp32, with regions that are not background."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from tgrd.data.batch import NO_BOX, Batch, send
from tgrd.detectors.base import Loss
from tgrd.detectors.parts.boxes import from_distances, to_distances
from tgrd.detectors.parts.losses import distribution_focal_loss, normalisers
from tgrd.detectors.yolo.library import ultralytics

_BOX_GAIN, _CLASS_GAIN, _DISTANCE_GAIN = 7.5, 0.5, 1.5  # Ultralytics' defaults


@dataclass(frozen=True)
class Grid:
    """The N cells of all strides, in pixels."""

    levels: list[int]
    centres: Tensor  # [N, 2] x, y
    strides: Tensor  # [N, 1]

    @staticmethod
    def of(features: dict[int, Tensor]) -> "Grid":
        centres, strides = [], []
        for stride, level in features.items():
            rows, columns = (torch.arange(side, device=level.device) + 0.5 for side in level.shape[-2:])
            cells = torch.stack(torch.meshgrid(rows, columns, indexing="ij")[::-1], -1).flatten(0, 1)
            centres.append(cells * stride)
            strides.append(torch.full_like(cells[:, :1], stride))
        return Grid(list(features), torch.cat(centres), torch.cat(strides))


def decode(regression: Tensor, centres: Tensor, strides: Tensor) -> Tensor:
    """Return [..., 4] boxes from [..., 4 × bins]: each side's distance, or a distribution over it."""
    distances, bins = regression, regression.shape[-1] // 4
    if bins > 1:  # on a CPU, softmax is several times faster along a dimension that is not the last
        spread = regression.reshape(-1, bins).t().softmax(0)
        steps = torch.arange(bins, device=spread.device, dtype=spread.dtype)
        distances = (spread * steps[:, None]).sum(0).reshape(*regression.shape[:-1], 4)
    return from_distances(distances * strides, centres)


def taught(grid: Grid, valid: Tensor, batch: Batch, classes: int) -> Tensor:
    """Return [B, N, K or 1] bool: where a cell that is no object of a class is taught as its background."""
    known = valid[..., None]
    if (unlabelled := batch.unlabelled(grid.centres)) is not None:
        known = known & ~unlabelled
    if not batch.ignore_boxes.shape[1]:
        return known
    low, high = batch.ignore_boxes[:, None].split(2, -1)  # [B, 1, I, 2]
    # The assigner gives a small object the cells of a box of this size, so those are spared too.
    reach = ((high - low) / 2).clamp(min=grid.levels[:2][-1] / 2)
    inside = ((grid.centres[:, None] - (low + high) / 2).abs() <= reach).all(-1)  # [B, N, I]
    of_class = batch.ignore_labels[..., None] == torch.arange(classes, device=valid.device)  # [B, I, K]
    return known & (inside.float() @ of_class.float() == 0)


def head_loss(
    logits: Tensor, regression: Tensor, grid: Grid, background: Tensor, batch: Batch, one_to_one: bool
) -> Loss:
    """Return Ultralytics' loss of one head over the batch size, from [B, N, K] and [B, N, 4 × bins]."""
    with torch.no_grad():
        assigner = ultralytics("utils.tal").TaskAlignedAssigner(
            topk=min(7 if one_to_one else 10, len(grid.centres)),
            topk2=1 if one_to_one else None,
            num_classes=logits.shape[-1],
            alpha=0.5,
            beta=6.0,
            stride=grid.levels,
        )
        _, boxes, targets, foreground, _ = assigner(
            logits.sigmoid(),
            decode(regression, grid.centres, grid.strides),
            grid.centres,
            batch.labels.clamp(min=0)[..., None],
            batch.boxes,
            (batch.labels != NO_BOX)[..., None],
        )
        images, cells = foreground.nonzero(as_tuple=True)
        boxes, weights = boxes[images, cells], targets[images, cells].sum(-1)
        total_weight, positives = normalisers(weights.sum(), foreground.sum())

    counted = (background | (targets > 0)).float()
    classification = F.binary_cross_entropy_with_logits(logits, targets, counted, reduction="sum")
    chosen, centres, strides = regression[images, cells], grid.centres[cells], grid.strides[cells]
    overlap = ultralytics("utils.metrics").bbox_iou(
        decode(chosen, centres, strides), boxes, xywh=False, CIoU=True
    )
    sides = to_distances(boxes, centres)  # [P, 4] pixels
    if chosen.shape[-1] > 4:
        distance = distribution_focal_loss(chosen.unflatten(-1, (4, -1)), sides / strides, margin=0.01)
    else:
        height, width = batch.pixels.shape[-2:]
        distance = (chosen * strides - sides).abs() / send(torch.tensor([width, height] * 2), sides.device)
    terms = {
        "classification": _CLASS_GAIN * classification,
        "box": _BOX_GAIN * ((1 - overlap[:, 0]) * weights).sum(),
        "distance": _DISTANCE_GAIN * (distance.mean(-1) * weights).sum(),
    }
    return Loss({name: term / total_weight for name, term in terms.items()}, positives)
