"""RetinaNet (Lin et al., 2017): torchvision's layers and losses, with targets assigned for a whole batch."""

import torch
from torch import Tensor, nn
from torchvision.models.detection.retinanet import RetinaNetClassificationHead, RetinaNetRegressionHead
from torchvision.ops import Conv2dNormActivation

from tgrd.data.batch import Batch
from tgrd.detectors.base import Loss, Spec
from tgrd.detectors.dense import DENSE_STRIDES, DenseDetector, Positives
from tgrd.detectors.parts.anchors import AnchorLayout, Anchors
from tgrd.detectors.parts.backbones import group_norm
from tgrd.detectors.parts.boxes import from_deltas, giou_loss, to_deltas
from tgrd.detectors.parts.losses import focal_loss, normalisers
from tgrd.detectors.parts.matching import match_anchors

_OCTAVE = (1.0, 2 ** (1 / 3), 2 ** (2 / 3))


class RetinaNet(DenseDetector):
    """v2 has group norm in the head, a GIoU loss in place of L1, and stride 64 from the backbone."""

    nms_iou = 0.5

    def __init__(self, spec: Spec) -> None:
        shape = spec.architecture
        super().__init__(spec, DENSE_STRIDES, "c5" if shape.variant == "v2" else "p5")
        scales = shape.anchor_scales or _OCTAVE
        self.layout = AnchorLayout(self.strides, shape.anchor_size or 4, scales, shape.anchor_ratios)
        width, per_cell = shape.width, self.layout.per_cell
        branches = {
            "classification_head": RetinaNetClassificationHead(width, per_cell, len(spec.classes)),
            "regression_head": RetinaNetRegressionHead(width, per_cell),
        }
        for branch in branches.values():  # torchvision's towers always have four layers
            branch.conv = nn.Sequential(*(_layer(width, shape.variant) for _ in range(shape.head_depth)))
        self.head = nn.ModuleDict(branches)
        self._settle()

    def _match(self, anchors: Anchors, batch: Batch) -> Tensor:
        return match_anchors(anchors.boxes, batch, low=0.4, high=0.5)

    def _extent(self, anchors: Anchors) -> Tensor:
        return anchors.boxes

    def _loss(self, logits: Tensor, background: Tensor, positives: Positives, anchors: Anchors) -> Loss:
        """Each image's sums over its own number of positives, then the mean over images."""
        counts = torch.zeros_like(background).index_add_(
            0, positives.images, torch.ones_like(positives.logits)
        )
        share = 1 / (counts.clamp(min=1) * len(counts))  # [B]
        own_share = share[positives.images]
        background, objects = focal_loss(background, positives.logits)
        deltas, starts = positives.regression, anchors.boxes[positives.anchors]
        if self.spec.architecture.variant == "v2":
            box = giou_loss(from_deltas(deltas, starts), positives.boxes)
        else:
            box = (deltas - to_deltas(positives.boxes, starts)).abs().sum(-1)
        terms = {
            "classification": (background * share).sum() + (objects * own_share).sum(),
            "box": (box * own_share).sum(),
        }
        return Loss(terms, *normalisers(positives.count))

    def _decode(self, logits: Tensor, regression: Tensor, anchors: Anchors) -> tuple[Tensor, Tensor]:
        return from_deltas(regression, anchors.boxes), logits.sigmoid()


def _layer(width: int, variant: str) -> nn.Module:
    layer = Conv2dNormActivation(width, width, norm_layer=group_norm if variant == "v2" else None)
    nn.init.normal_(layer[0].weight, std=0.01)
    if layer[0].bias is not None:
        nn.init.zeros_(layer[0].bias)
    return layer
