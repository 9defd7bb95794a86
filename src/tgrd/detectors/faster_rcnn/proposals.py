"""Faster R-CNN's region proposal network."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional
from torchvision.models.detection.rpn import RPNHead
from torchvision.ops import nms

from tgrd.config.architecture import Architecture
from tgrd.data.batch import Batch
from tgrd.detectors.parts.anchors import AnchorLayout, Anchors
from tgrd.detectors.parts.boxes import clip, from_deltas, take, to_deltas
from tgrd.detectors.parts.matching import UNUSED, match_anchors, sample, spare_ignored

NMS_IOU, LEAST_SIDE = 0.7, 1e-3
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


class ProposalNetwork(nn.Module):
    def __init__(self, shape: Architecture, strides: tuple[int, ...]) -> None:
        super().__init__()
        scales = shape.anchor_scales or (1.0,)
        self.layout = AnchorLayout(strides, shape.anchor_size or 8, scales, shape.anchor_ratios)
        self.head = RPNHead(shape.width, self.layout.per_cell, conv_depth=2 if shape.variant == "v2" else 1)

    def forward(self, levels: list[Tensor], batch: Batch) -> Objectness:
        logits, deltas = (
            torch.cat([level.permute(0, 2, 3, 1).flatten(1) for level in output], 1).float()
            for output in self.head(levels)
        )
        return Objectness(logits, deltas.unflatten(1, (-1, 4)), self.layout.on(levels, batch))


@torch.no_grad()
def best_regions(found: Objectness, batch: Batch, per_level: int, count: int) -> Regions:
    """`count` regions of each image: what NMS leaves of the `per_level` best anchors of each level."""
    best, start = [], 0
    for level in found.logits.split(list(found.anchors.counts), 1):
        best.append(start + level.topk(min(per_level, level.shape[1])).indices)
        start += level.shape[1]
    chosen = torch.cat(best, 1)
    boxes = clip(from_deltas(take(found.deltas, chosen), found.anchors.boxes[chosen]), batch)
    is_box = ((boxes[..., 2:] - boxes[..., :2]) >= LEAST_SIDE).all(-1)
    boxes = torch.where(is_box[..., None], boxes, 0)
    scores = torch.where(is_box, found.logits.gather(1, chosen), -torch.inf)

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


def proposal_sums(found: Objectness, batch: Batch, samples: int) -> tuple[Tensor, Tensor, Tensor]:
    """The objectness loss and the box loss, summed over sampled anchors, and the number of those."""
    anchors = found.anchors.boxes
    matches = spare_ignored(match_anchors(anchors, batch, low=0.3, high=0.7), anchors, batch)
    chosen, matches = sample(matches, batch, samples, samples // 2, stream=0)
    used = matches != UNUSED
    objectness = functional.binary_cross_entropy_with_logits(
        found.logits.gather(1, chosen), (matches >= 0).float(), used.float(), reduction="sum"
    )
    chosen, matches = chosen[:, : samples // 2], matches[:, : samples // 2]
    box = box_sum(take(found.deltas, chosen), anchors[chosen], matches, batch)
    return objectness, box, used.sum()


def box_sum(
    deltas: Tensor, starts: Tensor, matches: Tensor, batch: Batch, weights: tuple[float, float] = (1, 1)
) -> Tensor:
    """The smooth L1 loss of deltas [B, S, 4] from the boxes `starts`, summed over those that match a box."""
    wanted = to_deltas(take(batch.boxes, matches.clamp(min=0)), starts, weights)
    wanted = torch.where((matches >= 0)[..., None], wanted, deltas.detach())
    return functional.smooth_l1_loss(deltas, wanted, beta=1 / 9, reduction="sum")
