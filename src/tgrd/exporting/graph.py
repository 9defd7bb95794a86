"""A detector's prediction for one image, by tensor operations alone, so that a trace holds at every size."""

import torch
from torch import Tensor, nn
from torch.nn import functional
from torchvision.ops import batched_nms, roi_align

from tgrd.data.batch import PAD_MULTIPLE, Batch
from tgrd.detectors.base import Detector, Features
from tgrd.detectors.dense import LEVEL_CANDIDATES, DenseDetector
from tgrd.detectors.faster_rcnn import detector as faster_rcnn
from tgrd.detectors.faster_rcnn import proposals
from tgrd.detectors.faster_rcnn import roi_align as pooling
from tgrd.detectors.faster_rcnn.detector import FasterRCNN
from tgrd.detectors.parts.boxes import area, from_deltas
from tgrd.detectors.parts.pyramid import PyramidDetector
from tgrd.detectors.yolo.detector import NMS_IOU, PADDING_GREY, Yolo

SCORE_THRESHOLD, MAX_DETECTIONS = 0.05, 100
_UNBOUNDED = (1 << 20, 1 << 20)  # a batch's sizes would be traced as constants, so clipping is done here
_Candidates = tuple[Tensor, Tensor, Tensor]  # boxes [M, 4], scores [M], labels [M]


class Graph(nn.Module):
    def __init__(self, detector: Detector) -> None:
        super().__init__()
        self.detector = detector

    def forward(self, image: Tensor) -> _Candidates:
        """`image` is [H, W, 3] uint8 RGB, scaled and not padded."""
        detector, pixels = self.detector, image.permute(2, 0, 1)[None].float()
        limits = torch._shape_as_tensor(image)[[1, 0, 1, 0]].float()
        if isinstance(detector, Yolo):
            pixels = _pad(pixels, PADDING_GREY)
            features = detector.features(_batch(pixels, (pixels.shape[2], pixels.shape[3])))
            boxes, scores, labels = (values[0] for values in detector.candidates(features))
            iou = NMS_IOU
        else:
            assert isinstance(detector, DenseDetector | FasterRCNN)
            features, batch = _pyramid(detector, pixels)
            boxes, scores, labels = (
                _dense(detector, features, batch, limits)
                if isinstance(detector, DenseDetector)
                else _two_stage(detector, features, batch, limits)
            )
            iou = detector.nms_iou
        sure = _where(scores > SCORE_THRESHOLD)
        kept = sure[batched_nms(boxes[sure], scores[sure], labels[sure], iou)[:MAX_DETECTIONS]]
        return _clip(boxes[kept], limits), scores[kept], labels[kept]


def _pyramid(detector: PyramidDetector, pixels: Tensor) -> tuple[Features, Batch]:
    backbone = detector.backbone
    pixels = _pad(pixels * backbone.scale[:, None, None] + backbone.shift[:, None, None], 0)
    maps = backbone.body(pixels)
    levels = backbone.fpn(maps if isinstance(maps, dict) else dict(enumerate(maps))).values()
    return dict(zip(detector.strides, levels, strict=False)), _batch(pixels, _UNBOUNDED)


def _dense(detector: DenseDetector, features: Features, batch: Batch, limits: Tensor) -> _Candidates:
    boxes, scores = detector.decode(features, batch)
    classes, scores = len(detector.classes), scores.flatten()
    counts = [
        level.shape[2] * level.shape[3] * detector.layout.per_cell * classes for level in features.values()
    ]
    best = _best_of_levels(scores, counts, LEVEL_CANDIDATES)
    return _clip(boxes[0][best // classes], limits), scores[best], best % classes


def _two_stage(detector: FasterRCNN, features: Features, batch: Batch, limits: Tensor) -> _Candidates:
    count = detector.spec.architecture.test_proposals
    found = detector.rpn(list(features.values()), batch)
    best = _best_of_levels(found.logits[0], list(found.anchors.counts), count)
    regions = _clip(from_deltas(found.deltas[0][best], found.anchors.boxes[best]), limits)
    real = _where(_shorter_side(regions) >= proposals.LEAST_SIDE)
    best, regions = best[real], regions[real]
    kept = batched_nms(regions, found.logits[0][best], found.anchors.levels[best], proposals.NMS_IOU)
    regions, pooled = _pool({s: level for s, level in features.items() if s <= 32}, regions[kept[:count]])

    hidden = detector.roi_heads["box_head"](pooled)
    logits, deltas = (detector.head_output(layer, hidden) for layer in ("cls_score", "bbox_pred"))
    classes = len(detector.classes)
    deltas = deltas.reshape(-1, 1 + classes, 4)[:, 1:]
    boxes = _clip(from_deltas(deltas, regions[:, None], faster_rcnn.DELTA_WEIGHTS), limits).reshape(-1, 4)
    real = _where(_shorter_side(boxes) >= faster_rcnn.LEAST_SIDE)
    return boxes[real], logits.softmax(-1)[:, 1:].flatten()[real], real % classes


def _pool(features: Features, regions: Tensor) -> tuple[Tensor, Tensor]:
    """The regions, ordered by the level that suits them, and what is pooled for each."""
    sides = area(regions).sqrt() / (pooling.SIDE_IN_STRIDES * min(features))
    choice = (sides.log2() + 1e-6).floor().clamp(0, len(features) - 1)
    groups = [regions[_where(choice == index)] for index in range(len(features))]
    pooled = [
        roi_align(level, functional.pad(group, (1, 0)), pooling.BINS, 1 / stride, pooling.SAMPLES)
        for group, (stride, level) in zip(groups, features.items(), strict=True)
    ]
    return torch.cat(groups), torch.cat(pooled)


def _best_of_levels(scores: Tensor, counts: list[int], most: int) -> Tensor:
    """Indices of the `most` highest scores in each of the consecutive parts with these lengths."""
    best, start = [], 0
    for count in counts:
        level = scores[start : start + count]
        available = torch._shape_as_tensor(level).clamp(max=most)[0]
        best.append(level.topk(available).indices + start)  # type: ignore[arg-type]
        start = start + count  # while tracing these are tensors, which must not change in place
    return torch.cat(best)


def _pad(pixels: Tensor, value: float) -> Tensor:
    bottom, right = ((PAD_MULTIPLE - side % PAD_MULTIPLE) % PAD_MULTIPLE for side in pixels.shape[2:])
    return functional.pad(pixels, (0, right, 0, bottom), value=value)


def _batch(pixels: Tensor, size: tuple[int, int]) -> Batch:
    nothing = torch.empty(1, 0)
    return Batch(pixels, (size,), nothing, nothing, nothing, nothing, (0,), (0,))


def _clip(boxes: Tensor, limits: Tensor) -> Tensor:
    return torch.minimum(boxes.clamp(min=0), limits)


def _shorter_side(boxes: Tensor) -> Tensor:
    return torch.minimum(boxes[:, 2] - boxes[:, 0], boxes[:, 3] - boxes[:, 1])


def _where(mask: Tensor) -> Tensor:
    return mask.nonzero()[:, 0]
