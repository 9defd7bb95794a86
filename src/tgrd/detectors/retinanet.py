"""RetinaNet (Lin et al., 2017): torchvision's layers and losses, with targets assigned for a whole batch."""

import torch
from torch import Tensor, nn
from torchvision.models.detection.retinanet import RetinaNetClassificationHead, RetinaNetRegressionHead
from torchvision.ops import Conv2dNormActivation

from tgrd.data.batch import Batch
from tgrd.detectors.base import Loss, Spec
from tgrd.detectors.dense import DENSE_STRIDES, DenseDetector, Positives
from tgrd.detectors.parts.anchors import Anchors, anchor_layout
from tgrd.detectors.parts.backbones import group_norm
from tgrd.detectors.parts.boxes import from_deltas, giou_loss, to_deltas
from tgrd.detectors.parts.losses import focal_loss, normalisers
from tgrd.detectors.parts.matching import match_anchors, match_by_claim
from tgrd.detectors.parts.pyramid import Top

_OCTAVE = (1.0, 2 ** (1 / 3), 2 ** (2 / 3))
_BACKGROUND_IOU, _OBJECT_IOU = 0.4, 0.5


class RetinaNet(DenseDetector):
    """v2 has group norm in the head, a GIoU loss in place of L1, and stride 64 from the backbone.

    MMDetection's has stride 64 from the backbone too, and divides its losses by the batch's positives.
    """

    nms_iou = 0.5

    def __init__(self, spec: Spec) -> None:
        shape = spec.architecture
        top: Top = "p5" if shape.variant == "v1" else "c5"
        super().__init__(spec, DENSE_STRIDES, top, has_relu=not shape.is_mmdetection)
        self.layout = anchor_layout(shape, self.strides, 4, _OCTAVE)
        width, per_cell = shape.width, self.layout.per_cell
        branches = {
            "classification_head": RetinaNetClassificationHead(width, per_cell, len(spec.classes)),
            "regression_head": RetinaNetRegressionHead(width, per_cell),
        }
        for branch in branches.values():  # torchvision's towers always have four layers
            branch.conv = nn.Sequential(*(_layer(width, shape.variant) for _ in range(shape.head_depth)))
        self.head = nn.ModuleDict(branches)
        self._settle(trains_affine=shape.is_mmdetection)

    def _match(self, anchors: Anchors, batch: Batch) -> Tensor:
        return match_anchors(anchors.boxes, batch, _BACKGROUND_IOU, _OBJECT_IOU)

    def _match_own(self, anchors: Anchors, batch: Batch, own: Tensor | None) -> Tensor:
        if not self.spec.architecture.is_mmdetection:
            return self._match(anchors, batch)
        return match_by_claim(anchors.boxes, batch, _BACKGROUND_IOU, _OBJECT_IOU, least=0, own=own)

    def _extent(self, anchors: Anchors) -> Tensor:
        return anchors.boxes

    def _loss(self, logits: Tensor, background: Tensor, positives: Positives, anchors: Anchors) -> Loss:
        (count,) = normalisers(positives.count + positives.empty_images)
        if self.spec.architecture.is_mmdetection:
            share = (1 / count).expand_as(background)  # [B]
        else:  # each image's sums over its own number of positives, then the mean over images
            ones = torch.ones_like(positives.logits)
            counts = torch.zeros_like(background).index_add_(0, positives.images, ones)
            share = 1 / (counts.clamp(min=1) * len(counts))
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
        return Loss(terms, count)

    def _decode(self, logits: Tensor, regression: Tensor, anchors: Anchors) -> tuple[Tensor, Tensor]:
        return from_deltas(regression, anchors.boxes), logits.sigmoid()


def _layer(width: int, variant: str) -> nn.Module:
    layer = Conv2dNormActivation(width, width, norm_layer=group_norm if variant == "v2" else None)
    nn.init.normal_(layer[0].weight, std=0.01)
    if layer[0].bias is not None:
        nn.init.zeros_(layer[0].bias)
    return layer
