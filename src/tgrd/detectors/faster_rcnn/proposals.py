"""Faster R-CNN's region proposal network."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional
from torchvision.models.detection.rpn import RPNHead
from torchvision.ops import nms

from tgrd.config.architecture import Architecture
from tgrd.data.batch import Batch
from tgrd.detectors.parts.anchors import Anchors, anchor_layout
from tgrd.detectors.parts.boxes import clip, from_deltas, take, to_deltas
from tgrd.detectors.parts.losses import count_without_objects
from tgrd.detectors.parts.matching import UNUSED, match_anchors, match_by_claim, sample, spare_ignored
from tgrd.detectors.parts.padding import own_cells

NMS_IOU, LEAST_SIDE = 0.7, 1e-3
_BACKGROUND_IOU, _OBJECT_IOU = 0.3, 0.7
# NMS takes quadratic time, so on a CPU more boxes than this go level by level. A GPU is waited for at each
# call, so there an image gets one.
_MAX_JOINT_NMS = 512


@dataclass(frozen=True)
class Regions:
    boxes: Tensor  # [B, R, 4] fp32, best first
    valid: Tensor  # [B, R] bool, false for padding


@dataclass(frozen=True)
class Objectness:
    logits: Tensor  # [B, N] fp32
    deltas: Tensor  # [B, N, 4] fp32
    anchors: Anchors
    own: Tensor | None = None  # [B, N] bool: the anchors that each image would have alone; None: all count


class ProposalNetwork(nn.Module):
    def __init__(self, shape: Architecture, strides: tuple[int, ...]) -> None:
        super().__init__()
        self.layout, self._is_mmdetection = anchor_layout(shape, strides, 8, (1.0,)), shape.is_mmdetection
        self.head = RPNHead(shape.width, self.layout.per_cell, conv_depth=2 if shape.variant == "v2" else 1)

    def forward(self, levels: list[Tensor], batch: Batch) -> Objectness:
        logits, deltas = (
            torch.cat([level.permute(0, 2, 3, 1).flatten(1) for level in output], 1).float()
            for output in self.head(levels)
        )
        maps = dict(zip(self.layout.strides, levels, strict=True))
        own = own_cells(batch, maps, self.layout.per_cell) if self._is_mmdetection else None
        return Objectness(logits, deltas.unflatten(1, (-1, 4)), self.layout.on(levels, batch), own)


@torch.no_grad()
def best_regions(found: Objectness, batch: Batch, per_level: int, count: int) -> Regions:
    """`count` regions of each image: what NMS leaves of the `per_level` best anchors of each level."""
    logits = found.logits if found.own is None else found.logits.masked_fill(~found.own, -torch.inf)
    best, start = [], 0
    for level in logits.split(list(found.anchors.counts), 1):
        best.append(start + level.topk(min(per_level, level.shape[1])).indices)
        start += level.shape[1]
    chosen = torch.cat(best, 1)
    boxes = clip(from_deltas(take(found.deltas, chosen), found.anchors.boxes[chosen]), batch)
    is_box = ((boxes[..., 2:] - boxes[..., :2]) >= LEAST_SIDE).all(-1)
    boxes = torch.where(is_box[..., None], boxes, 0)
    scores = torch.where(is_box, logits.gather(1, chosen), -torch.inf)

    # Levels are moved apart, so that they do not suppress each other.
    apart = boxes + (found.anchors.levels[chosen] * (max(batch.pixels.shape[-2:]) + 1))[..., None]
    by_level = boxes.device.type == "cpu" and chosen.shape[1] > _MAX_JOINT_NMS
    sizes = [level.shape[1] for level in best] if by_level else [chosen.shape[1]]
    survives = torch.zeros_like(is_box)
    for image in range(len(batch)):
        start = 0
        for size in sizes:
            part = slice(start, start + size)
            survives[image, part].index_fill_(0, nms(apart[image, part], scores[image, part], NMS_IOU), True)
            start += size
    scores, kept = scores.masked_fill(~survives, -torch.inf).topk(min(count, scores.shape[1]))
    return Regions(take(boxes, kept), scores > -torch.inf)


def proposal_sums(found: Objectness, batch: Batch, shape: Architecture) -> tuple[Tensor, Tensor, Tensor]:
    """Return the objectness loss and the box loss, summed over sampled anchors, and the number of those."""
    anchors, samples = found.anchors.boxes, shape.rpn_samples
    if shape.is_mmdetection:
        matches = match_by_claim(anchors, batch, _BACKGROUND_IOU, _OBJECT_IOU, _BACKGROUND_IOU, found.own)
    else:
        matches = match_anchors(anchors, batch, _BACKGROUND_IOU, _OBJECT_IOU)
    matches = spare_ignored(matches, anchors, batch)
    chosen, matches = sample(matches, batch, samples, samples // 2, stream=0, by_rank=shape.is_mmdetection)
    used = matches != UNUSED
    count = used.sum() + (count_without_objects(matches) if shape.is_mmdetection else 0)
    objectness = functional.binary_cross_entropy_with_logits(
        found.logits.gather(1, chosen), (matches >= 0).float(), used.float(), reduction="sum"
    )
    chosen, matches = chosen[:, : samples // 2], matches[:, : samples // 2]
    box = box_sum(take(found.deltas, chosen), anchors[chosen], matches, batch, shape)
    return objectness, box, count


def box_sum(
    deltas: Tensor,
    starts: Tensor,
    matches: Tensor,
    batch: Batch,
    shape: Architecture,
    weights: tuple[float, float] = (1, 1),
) -> Tensor:
    """Return the loss of deltas [B, S, 4] from the boxes `starts`, summed over those that match a box.

    It is L1 in MMDetection's variant, and otherwise smooth L1.
    """
    wanted = to_deltas(take(batch.boxes, matches.clamp(min=0)), starts, weights)
    wanted = torch.where((matches >= 0)[..., None], wanted, deltas.detach())
    return functional.smooth_l1_loss(
        deltas, wanted, beta=0.0 if shape.is_mmdetection else 1 / 9, reduction="sum"
    )
