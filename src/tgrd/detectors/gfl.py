"""Generalized Focal Loss (Li et al., 2020), with ATSS assignment (Zhang et al., 2020)."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional
from torchvision.models.detection.fcos import FCOSClassificationHead

from tgrd.data.batch import NO_BOX, Batch
from tgrd.detectors.base import Loss, Spec
from tgrd.detectors.dense import DENSE_STRIDES, DenseDetector, Positives
from tgrd.detectors.parts.anchors import AnchorLayout, Anchors
from tgrd.detectors.parts.backbones import group_norm
from tgrd.detectors.parts.boxes import from_distances, giou_loss, iou, margin, to_distances
from tgrd.detectors.parts.losses import distribution_focal_loss, normalisers
from tgrd.detectors.parts.matching import BACKGROUND, in_parts, only_own

_NEAREST = 9  # ATSS's candidates on each level
_BOX_WEIGHT, _DISTRIBUTION_WEIGHT = 2.0, 0.25


class GFL(DenseDetector):
    regression_layers = ("cls_logits",)  # both towers are FCOS's class tower, which gives this name

    def __init__(self, spec: Spec) -> None:
        shape = spec.architecture
        super().__init__(spec, DENSE_STRIDES, "p5", has_relu=not shape.is_mmdetection)
        self.layout = AnchorLayout(self.strides, shape.anchor_size or 8, even_spacing=True)

        def tower(outputs: int, prior: float) -> nn.Module:
            branch = FCOSClassificationHead(shape.width, 1, outputs, shape.head_depth, prior, group_norm)
            for layer in branch.conv:
                if shape.is_mmdetection and isinstance(layer, nn.Conv2d):
                    layer.bias = None  # a norm follows
            return branch

        self.head = nn.ModuleDict(
            {
                "classification_head": tower(len(spec.classes), 0.01),
                "regression_head": tower(4 * shape.bins, 0.5),
            }
        )
        self.scales = nn.Parameter(torch.ones(len(self.strides)))
        self._settle(trains_affine=shape.is_mmdetection)

    def _match(self, anchors: Anchors, batch: Batch) -> Tensor:
        return self._match_own(anchors, batch, None)

    def _match_own(self, anchors: Anchors, batch: Batch, own: Tensor | None) -> Tensor:
        return in_parts(partial(atss, anchors), batch.boxes, batch.labels, len(anchors.boxes), own)

    def _loss(self, logits: Tensor, background: Tensor, positives: Positives, anchors: Anchors) -> Loss:
        points, strides = anchors.centres[positives.anchors], anchors.strides[positives.anchors, None]
        sides = self._side_logits(positives.regression, anchors.levels[positives.anchors])
        boxes = from_distances(expected_distance(sides) * strides, points)
        quality = iou(boxes.detach(), positives.boxes)
        weights = logits.detach().flatten(0, 1)[positives.rows].amax(-1).float().sigmoid()
        distances = to_distances(positives.boxes, points) / strides
        distribution = distribution_focal_loss(sides, distances).mean(-1)
        count, weight = normalisers(positives.count + positives.empty_images, weights.sum())
        terms = {
            "classification": (background.sum() + quality_focal_loss(positives.logits, quality).sum())
            / count,
            "box": _BOX_WEIGHT * (giou_loss(boxes, positives.boxes) * weights).sum() / weight,
            "distribution": _DISTRIBUTION_WEIGHT * (distribution * weights).sum() / weight,
        }
        return Loss(terms, count)

    def _decode(self, logits: Tensor, regression: Tensor, anchors: Anchors) -> tuple[Tensor, Tensor]:
        distances = expected_distance(self._side_logits(regression, anchors.levels))
        return from_distances(distances * anchors.strides[:, None], anchors.centres), logits.sigmoid()

    def _side_logits(self, regression: Tensor, levels: Tensor) -> Tensor:
        """Return the sides' logits [..., 4, bins], each anchor's times the scale of its level."""
        scaled = regression * self.scales.index_select(0, levels)[:, None]
        return scaled.unflatten(-1, (4, self.spec.architecture.bins))


def atss(anchors: Anchors, boxes: Tensor, labels: Tensor, own: Tensor | None = None) -> Tensor:
    """Return [B, N] matches. Of each level's nearest anchors, a box takes those in it with an IoU of at least
    their mean plus their standard deviation. An anchor that several boxes take learns the best fit.

    With `own` [B, N], only those anchors of each image take part.
    """
    centre_x, centre_y = ((boxes[..., :2] + boxes[..., 2:]) / 2).split(1, -1)
    x, y = anchors.centres.unbind(-1)
    distances = (x - centre_x).square_().add_((y - centre_y).square_())  # [B, M, N]
    if own is not None:
        distances.masked_fill_(~own[:, None], torch.inf)
    nearest, start = [], 0
    for level in distances.split(list(anchors.counts), -1):
        nearest.append(start + level.topk(min(_NEAREST, level.shape[-1]), largest=False).indices)
        start += level.shape[-1]
    candidates = torch.cat(nearest, -1)  # [B, M, C]
    quality = iou(anchors.boxes[candidates], boxes[:, :, None])
    if own is None:
        spread = quality.std(-1, keepdim=True) if quality.shape[-1] > 1 else 0
        taken = quality >= quality.mean(-1, keepdim=True) + spread
    else:  # a level may have fewer than nine of an image's own
        taken = _stands_out(quality, distances.gather(2, candidates) < torch.inf)
    taken &= (margin(boxes[:, :, None], anchors.centres[candidates]) > 0.01) & (labels != NO_BOX)[..., None]
    best, index = distances.fill_(-1).scatter_(2, candidates, quality.masked_fill(~taken, -1)).max(1)
    return only_own(index.masked_fill_(best < 0, BACKGROUND), own)


def _stands_out(values: Tensor, counted: Tensor) -> Tensor:
    """Tell which counted values [..., C] reach the mean plus the standard deviation of those."""
    count = counted.sum(-1, keepdim=True)
    mean = (values * counted).sum(-1, keepdim=True) / count
    variance = ((values - mean) * counted).square().sum(-1, keepdim=True) / (count - 1).clamp(min=1)
    return counted & (values >= mean + variance.sqrt())


def expected_distance(side_logits: Tensor) -> Tensor:
    """Return the mean of each distribution over the bins 0, 1, 2, …"""
    return (side_logits.softmax(-1) * torch.arange(side_logits.shape[-1], device=side_logits.device)).sum(-1)


def quality_focal_loss(logits: Tensor, quality: Tensor) -> Tensor:
    """QFL with β = 2. At quality 0 it is `background_loss`."""
    entropy = functional.binary_cross_entropy_with_logits(logits, quality, reduction="none")
    return entropy * (logits.sigmoid() - quality).square()
