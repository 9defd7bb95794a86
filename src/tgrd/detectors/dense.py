"""What the one-stage families share: a sigmoid for each class at each anchor."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from torchvision.ops import batched_nms

from tgrd.data.batch import Batch, send
from tgrd.detectors.base import Features, Logits, Loss, Prediction
from tgrd.detectors.parts.anchors import AnchorLayout, Anchors
from tgrd.detectors.parts.boxes import area, clip, take
from tgrd.detectors.parts.losses import background_loss, count_without_objects
from tgrd.detectors.parts.matching import only_own, taught_classes
from tgrd.detectors.parts.padding import own_cells
from tgrd.detectors.parts.pyramid import PyramidDetector

DENSE_STRIDES = (8, 16, 32, 64, 128)
LEVEL_CANDIDATES = 1000  # the most that one level sends to NMS


@dataclass(frozen=True)
class Positives:
    """The P anchors of a batch that learn a box."""

    images: Tensor  # [P] int64
    anchors: Tensor  # [P] int64
    rows: Tensor  # [P] int64 index into B × N
    boxes: Tensor  # [P, 4] the true ones
    logits: Tensor  # [P] fp32, of the true class
    regression: Tensor  # [P, C] fp32
    count: Tensor  # scalar P
    empty_images: Tensor | int = 0  # the images that have none, in a variant that counts each as one


class BoxTower(NamedTuple):
    """The box tower's maps, and the layers that follow it as one 3×3 convolution."""

    maps: list[Tensor]
    weight: Tensor
    bias: Tensor


class DenseDetector(PyramidDetector):
    """A subclass sets `head`, with a `classification_head` and a `regression_head`, and `layout`."""

    head: Any
    layout: AnchorLayout
    regression_layers: tuple[str, ...] = ("bbox_reg",)  # the 3×3 convolutions that follow that branch's tower
    nms_iou = 0.6

    @abstractmethod
    def _match(self, anchors: Anchors, batch: Batch) -> Tensor:
        """Return [B, N] the box that each anchor learns, or BACKGROUND or UNUSED."""

    def _match_own(self, anchors: Anchors, batch: Batch, own: Tensor | None) -> Tensor:
        """`_match` among each image's `own` anchors [B, N], or all. A family whose anchors compete for a
        box overrides this, so that those in the padding take no part."""
        return only_own(self._match(anchors, batch), own)

    @abstractmethod
    def _loss(self, logits: Tensor, background: Tensor, positives: Positives, anchors: Anchors) -> Loss:
        """`background` is each image's `background_loss`."""

    @abstractmethod
    def _decode(self, logits: Tensor, regression: Tensor, anchors: Anchors) -> tuple[Tensor, Tensor]:
        """Boxes and scores from the head's fp32 outputs, [B, N, K] and [B, N, C]."""

    def _extent(self, anchors: Anchors) -> Tensor:
        """Return what an ignored region must cover: an anchor's centre or its box."""
        return anchors.centres

    def _own_anchors(self, levels: list[Tensor], batch: Batch) -> Tensor | None:
        """Return [B, N] bool: the anchors that each image would have alone. None where all of them count."""
        if not self.spec.architecture.is_mmdetection:
            return None
        return own_cells(batch, dict(zip(self.strides, levels, strict=True)), self.layout.per_cell)

    def _logits(self, levels: list[Tensor]) -> Tensor:
        """Return the class logits [B, N, K]."""
        branch = self.head.classification_head
        if not self.spec.architecture.is_mmdetection:
            return branch(levels)
        return self._logits_of([branch.conv(level) for level in levels])

    def _logits_of(self, maps: list[Tensor]) -> Tensor:
        """Return the class logits [B, N, K] from the class tower's maps."""
        cells = [_by_cell(self.head.classification_head.cls_logits(level)) for level in maps]
        return torch.cat(cells, 1).unflatten(2, (self.layout.per_cell, -1)).flatten(1, 2)

    def _towers(self, levels: list[Tensor]) -> tuple[Tensor, BoxTower]:
        """Return the class logits [B, N, K], and the box branch short of its last convolution."""
        logits, branch = self._logits(levels), self.head.regression_head
        layers = [branch.get_submodule(name) for name in self.regression_layers]
        weight = torch.cat([layer.weight for layer in layers])
        bias = torch.cat([layer.bias for layer in layers])
        return logits, BoxTower([branch.conv(level) for level in levels], weight, bias)

    def _regression_at(self, tower: BoxTower, anchors: Anchors, images: Tensor, indices: Tensor) -> Tensor:
        """Return the positives' box outputs [P, C]. The last convolution runs on their windows alone."""
        maps, weight, bias = tower
        cells = [_by_cell(level) for level in maps]
        table = torch.cat([*cells, cells[0].new_zeros(len(cells[0]), 1, weight.shape[1])], 1)
        per_cell = self.layout.per_cell
        rows = anchors.neighbours[indices // per_cell] + images[:, None] * table.shape[1]
        windows = table.flatten(0, 1).index_select(0, rows.flatten()).view(-1, 9 * weight.shape[1])
        outputs = functional.linear(windows, weight.permute(0, 2, 3, 1).flatten(1), bias).float()
        if per_cell == 1:
            return outputs
        return take(outputs.unflatten(1, (per_cell, -1)), (indices % per_cell)[:, None])[:, 0]

    def loss(self, features: Features, batch: Batch) -> Loss:
        levels = self._levels(features)
        (logits, tower), anchors = self._towers(levels), self.layout.on(levels, batch)
        _, count, classes = logits.shape
        matches = self._match_own(anchors, batch, self._own_anchors(levels, batch))
        is_positive = matches >= 0
        images, indices = is_positive.nonzero(as_tuple=True)  # the step's only wait for the device
        rows, matched = images * count + indices, matches[images, indices]
        taught = taught_classes(matches, self._extent(anchors), batch, classes)
        background, own = background_loss(logits, taught, rows * classes + batch.labels[images, matched])
        boxes = batch.boxes[images, matched]
        regression = self._regression_at(tower, anchors, images, indices)
        empty = count_without_objects(matches) if self.spec.architecture.is_mmdetection else 0
        positives = Positives(images, indices, rows, boxes, own, regression, is_positive.sum(), empty)
        return self._loss(logits, background, positives, anchors)

    def class_logits(self, features: Features, batch: Batch, regions: Any = None) -> Logits:
        levels = self._levels(features)
        cells = [batch.valid(stride, features[stride].shape).flatten(1) for stride in self.strides]
        valid = torch.cat(cells, 1).repeat_interleave(self.layout.per_cell, 1)
        return Logits(self._logits(levels), valid, exclusive=False)

    def decode(self, features: Features, batch: Batch) -> tuple[Tensor, Tensor]:
        """Clipped boxes [B, N, 4] and scores [B, N, K] before NMS, in fp32, by tensor operations alone."""
        levels = self._levels(features)
        logits, (maps, weight, bias) = self._towers(levels)
        regression = torch.cat(
            [_by_cell(functional.conv2d(level, weight, bias, padding=1)) for level in maps], 1
        )
        regression = regression.unflatten(2, (self.layout.per_cell, -1)).flatten(1, 2).float()
        boxes, scores = self._decode(logits.float(), regression, self.layout.on(levels, batch))
        boxes, own = clip(boxes, batch), self._own_anchors(levels, batch)
        return boxes, self.without_empty(boxes, scores if own is None else scores * own[..., None])

    def without_empty(self, boxes: Tensor, scores: Tensor) -> Tensor:
        """Return the scores [B, N, K]. MMDetection's variant zeroes them where a box has no area."""
        return scores * (area(boxes) > 0)[..., None] if self.spec.architecture.is_mmdetection else scores

    @torch.no_grad()
    def predict(
        self, features: Features, batch: Batch, score_threshold: float = 0.05, max_detections: int = 100
    ) -> list[Prediction]:
        counts = self.layout.on(self._levels(features), batch).counts
        predictions = []
        for boxes, scores in zip(*self.decode(features, batch), strict=True):
            flat = _candidates(scores, counts, score_threshold)
            found, labels = boxes[flat // scores.shape[1]], flat % scores.shape[1]
            sure = scores.flatten()[flat]
            kept = batched_nms(found, sure, labels, self.nms_iou)[:max_detections]
            predictions.append(Prediction(found[kept], sure[kept], labels[kept]))
        return predictions

    def _class_layers(self) -> dict[str, tuple[int, int]]:
        return {"head.classification_head.cls_logits": (self.layout.per_cell, 0)}


def _by_cell(level: Tensor) -> Tensor:
    return level.permute(0, 2, 3, 1).flatten(1, 2)  # [B, h × w, C]


def _candidates(scores: Tensor, counts: tuple[int, ...], threshold: float) -> Tensor:
    """Flat indices into one image's scores [N, K]: each level's best of those over the threshold."""
    flat = scores.flatten()
    over = (flat > threshold).nonzero()[:, 0]
    if len(over) <= LEVEL_CANDIDATES:
        return over
    ends = send(torch.tensor(counts[:-1], dtype=torch.int64).cumsum(0) * scores.shape[1], flat.device)
    levels = over.tensor_split(torch.searchsorted(over, ends).tolist())
    return torch.cat([level[flat[level].topk(min(LEVEL_CANDIDATES, len(level))).indices] for level in levels])
