"""FCOS (Tian et al., 2019): torchvision's layers and losses, with targets assigned for a whole batch."""

import torch
from torch import Tensor, nn
from torch.nn import functional
from torchvision.models.detection.fcos import FCOSClassificationHead, FCOSRegressionHead

from tgrd.data.batch import NO_BOX, Batch
from tgrd.detectors.base import Loss, Spec
from tgrd.detectors.dense import DENSE_STRIDES, BoxTower, DenseDetector, Positives
from tgrd.detectors.parts.anchors import AnchorLayout, Anchors
from tgrd.detectors.parts.backbones import group_norm
from tgrd.detectors.parts.boxes import area, from_distances, giou_loss, to_distances
from tgrd.detectors.parts.losses import focal_loss, normalisers
from tgrd.detectors.parts.matching import BACKGROUND, in_parts

_CENTRE_RADIUS = 1.5  # in strides
_MAX_LOG_DISTANCE = 20.0  # far beyond any image, and a box's area is still finite


class FCOS(DenseDetector):
    """MMDetection's puts its points in the middle of their cells, learns a scale for each level's distances,
    and weights each box's loss by its centre-ness."""

    regression_layers = ("bbox_reg", "bbox_ctrness")  # four distances in strides, and the centre-ness logit

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec, DENSE_STRIDES, "p5")
        shape = spec.architecture
        offset = 0.5 if shape.is_mmdetection else 0.0
        self.layout = AnchorLayout(self.strides, size=1, even_spacing=shape.is_mmdetection, offset=offset)
        width, depth = shape.width, shape.head_depth
        classification = FCOSClassificationHead(width, 1, len(spec.classes), depth, norm_layer=group_norm)
        regression = FCOSRegressionHead(width, 1, depth, norm_layer=group_norm)
        if shape.is_mmdetection:
            self.scales = nn.Parameter(torch.ones(len(self.strides)))
        else:  # distances pass through a ReLU: from a bias of 0, half of them start with no gradient
            nn.init.ones_(regression.bbox_reg.bias)
        self.head = nn.ModuleDict({"classification_head": classification, "regression_head": regression})
        self._settle()

    def _towers(self, levels: list[Tensor]) -> tuple[Tensor, BoxTower]:
        if not self.departures.centreness_from_classes:
            return super()._towers(levels)
        # The last convolution reads both towers' maps, and each of its outputs has zeros for one of them.
        branch = self.head.regression_head
        class_maps = [self.head.classification_head.conv(level) for level in levels]
        maps = [
            torch.cat([branch.conv(level), own], 1) for level, own in zip(levels, class_maps, strict=True)
        ]
        sides, centreness = branch.bbox_reg.weight, branch.bbox_ctrness.weight
        weight = torch.cat(
            [
                torch.cat([sides, torch.zeros_like(sides)], 1),
                torch.cat([torch.zeros_like(centreness), centreness], 1),
            ]
        )
        bias = torch.cat([branch.bbox_reg.bias, branch.bbox_ctrness.bias])
        return self._logits_of(class_maps), BoxTower(maps, weight, bias)

    def _match(self, anchors: Anchors, batch: Batch) -> Tensor:
        """Match a point to the smallest box whose centre it is near, and whose far side suits the level."""
        reach = self.spec.architecture.level_reach * anchors.strides
        least = (reach / 2).masked_fill(anchors.levels == 0, 0)
        most = reach.masked_fill(anchors.levels == len(self.strides) - 1, torch.inf)
        x, y = anchors.centres.unbind(-1)

        def match(boxes: Tensor, labels: Tensor) -> Tensor:
            low, high = boxes[:, :, None].split(2, -1)
            centre_x, centre_y = ((low + high) / 2).unbind(-1)
            half_x, half_y = ((high - low) / 2).unbind(-1)
            off_x, off_y = (x - centre_x).abs_(), (y - centre_y).abs_()  # [B, M, N]
            fits = (off_x < half_x) & (off_y < half_y)
            fits &= torch.maximum(off_x, off_y) < _CENTRE_RADIUS * anchors.strides
            farthest = torch.maximum(off_x.add_(half_x), off_y.add_(half_y))
            if self.spec.architecture.is_mmdetection:
                fits &= (farthest >= least) & (farthest <= most)
            else:
                fits &= (farthest > least) & (farthest < most)
            areas = area(boxes).masked_fill(labels == NO_BOX, torch.inf)
            smallest, index = torch.where(fits, areas[..., None], torch.inf).min(1)
            return index.masked_fill_(smallest == torch.inf, BACKGROUND)

        return in_parts(match, batch.boxes, batch.labels, len(x))

    def _loss(self, logits: Tensor, background: Tensor, positives: Positives, anchors: Anchors) -> Loss:
        distances, centreness = positives.regression.split(4, -1)
        points, strides = anchors.centres[positives.anchors], anchors.strides[positives.anchors, None]
        before, after = to_distances(positives.boxes, points).split(2, -1)
        wanted = (torch.minimum(before, after) / torch.maximum(before, after)).prod(-1, keepdim=True).sqrt()
        background, objects = focal_loss(background, positives.logits)
        distances = self._in_strides(distances, anchors.levels[positives.anchors])
        box = giou_loss(from_distances(distances * strides, points), positives.boxes)
        entropy = functional.binary_cross_entropy_with_logits(centreness, wanted, reduction="sum")
        weights = wanted[:, 0] if self.spec.architecture.is_mmdetection else torch.ones_like(box)
        count, weight = normalisers(positives.count, weights.sum())
        terms = {
            "classification": (background.sum() + objects.sum()) / count,
            "box": (box * weights).sum() / weight,
            "centreness": entropy / count,
        }
        return Loss(terms, count)

    def _decode(self, logits: Tensor, regression: Tensor, anchors: Anchors) -> tuple[Tensor, Tensor]:
        distances, centreness = regression.split(4, -1)
        distances = self._in_strides(distances, anchors.levels)
        boxes = from_distances(distances * anchors.strides[:, None], anchors.centres)
        return boxes, (logits.sigmoid() * centreness.sigmoid()).sqrt()

    def _in_strides(self, outputs: Tensor, levels: Tensor) -> Tensor:
        """Return the distances [..., N, 4] that the outputs stand for, at points on these levels [N]."""
        if self.spec.architecture.is_mmdetection:
            outputs = outputs * self.scales.index_select(0, levels)[:, None]
        if self.departures.log_distances:
            strides = self.strides[0] * 2**levels
            return outputs.clamp(max=_MAX_LOG_DISTANCE).exp() / strides[:, None]
        return outputs.relu()
