"""What the one-stage families share: a sigmoid for each class at each anchor."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torchvision.ops import batched_nms

from tgrd.data.batch import Batch
from tgrd.detectors.anchors import AnchorLayout, Anchors
from tgrd.detectors.base import Features, Logits, Loss, Prediction
from tgrd.detectors.boxes import clip
from tgrd.detectors.losses import background_loss
from tgrd.detectors.matching import taught_classes
from tgrd.detectors.pyramid import PyramidDetector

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
    count: Tensor  # scalar P

    def of(self, outputs: Tensor) -> Tensor:
        """[P, C] fp32 from [B, N, C]."""
        return outputs.flatten(0, 1).index_select(0, self.rows).float()


class DenseDetector(PyramidDetector):
    """A subclass sets `head`, with a `classification_head` and a `regression_head`, and `layout`."""

    head: nn.ModuleDict
    layout: AnchorLayout
    nms_iou = 0.6

    @abstractmethod
    def _match(self, anchors: Anchors, batch: Batch) -> Tensor:
        """[B, N] the box that each anchor learns, or BACKGROUND or UNUSED."""

    @abstractmethod
    def _loss(
        self, logits: Tensor, regression: Any, background: Tensor, positives: Positives, anchors: Anchors
    ) -> Loss:
        """`background` is each image's `background_loss`."""

    @abstractmethod
    def _decode(self, logits: Tensor, regression: Any, anchors: Anchors) -> tuple[Tensor, Tensor]:
        """Boxes and scores from the head's outputs."""

    def _extent(self, anchors: Anchors) -> Tensor:
        """What an ignored region must cover: an anchor's centre or its box."""
        return anchors.centres

    def _run_head(self, features: Features, batch: Batch) -> tuple[Tensor, Any, Anchors]:
        levels = self._levels(features)
        logits, regression = self.head["classification_head"](levels), self.head["regression_head"](levels)
        return logits, regression, self.layout.on(levels, batch)

    def loss(self, features: Features, batch: Batch) -> Loss:
        logits, regression, anchors = self._run_head(features, batch)
        _, count, classes = logits.shape
        matches = self._match(anchors, batch)
        is_positive = matches >= 0
        images, indices = is_positive.nonzero(as_tuple=True)  # the step's only wait for the device
        rows, matched = images * count + indices, matches[images, indices]
        taught = taught_classes(matches, self._extent(anchors), batch, classes)
        background, own = background_loss(logits, taught, rows * classes + batch.labels[images, matched])
        positives = Positives(images, indices, rows, batch.boxes[images, matched], own, is_positive.sum())
        return self._loss(logits, regression, background, positives, anchors)

    def class_logits(self, features: Features, batch: Batch, regions: Any = None) -> Logits:
        levels = self._levels(features)
        cells = [batch.valid(stride, features[stride].shape).flatten(1) for stride in self.strides]
        valid = torch.cat(cells, 1).repeat_interleave(self.layout.per_cell, 1)
        return Logits(self.head["classification_head"](levels), valid, exclusive=False)

    def decode(self, features: Features, batch: Batch) -> tuple[Tensor, Tensor]:
        """Clipped boxes [B, N, 4] and scores [B, N, K] before NMS, in fp32, by tensor operations alone."""
        boxes, scores = self._decode(*self._run_head(features, batch))
        return clip(boxes, batch), scores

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


def _candidates(scores: Tensor, counts: tuple[int, ...], threshold: float) -> Tensor:
    """Flat indices into one image's scores [N, K]: each level's best of those over the threshold."""
    flat = scores.flatten()
    over = (flat > threshold).nonzero()[:, 0]
    if len(over) <= LEVEL_CANDIDATES:
        return over
    ends = torch.tensor(counts[:-1], dtype=torch.int64, device=flat.device).cumsum(0) * scores.shape[1]
    levels = over.tensor_split(torch.searchsorted(over, ends).tolist())
    return torch.cat([level[flat[level].topk(min(LEVEL_CANDIDATES, len(level))).indices] for level in levels])
