"""A model's prediction for one image, by tensor operations alone, so that a trace holds at every size."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torchvision.ops import batched_nms, remove_small_boxes

from tgrd.data.batch import PAD_MULTIPLE, Batch
from tgrd.detectors.base import Features, Prediction, Teacher
from tgrd.detectors.dense import LEVEL_CANDIDATES, DenseDetector
from tgrd.detectors.faster_rcnn import detector as faster_rcnn
from tgrd.detectors.faster_rcnn import proposals
from tgrd.detectors.faster_rcnn import roi_align as pooling
from tgrd.detectors.faster_rcnn.detector import FasterRCNN
from tgrd.detectors.parts.boxes import area, from_deltas
from tgrd.detectors.parts.pyramid import PyramidDetector
from tgrd.detectors.yolo.detector import Yolo
from tgrd.exporting.extras import Found, HeadExtras, head_extras, outputs, united
from tgrd.exporting.foreign.networks import form_of
from tgrd.exporting.foreign.pixels import as_box, fitted, letterboxed, resized, rounded_up, size_of
from tgrd.merging.models.grafted import as_grafted, trunk_of
from tgrd.merging.models.joined import Joined, asked_of, parts_of
from tgrd.merging.planning.cost import has_layers

SCORE_THRESHOLD, MAX_DETECTIONS = 0.05, 100
_UNBOUNDED = (1 << 20, 1 << 20)  # a batch's sizes would be traced as constants, so clipping is done here
_Candidates = tuple[Tensor, Tensor, Tensor]  # boxes [M, 4], scores [M], labels [M]


class Graph(nn.Module):
    def __init__(self, model: Teacher, max_detections: int = MAX_DETECTIONS) -> None:
        super().__init__()
        self.model, self.max_detections = model, max_detections
        self.forms = {part: form_of(part) for part, _ in parts_of(model) if not has_layers(part)}

    def forward(self, image: Tensor) -> tuple[Tensor, ...]:
        """`image` is [H, W, 3] uint8 RGB, not padded, and scaled to `input_size` unless `scales_itself`."""
        model, most, pixels = self.model, self.max_detections, image.permute(2, 0, 1)[None].float()
        if not isinstance(model, Joined):
            return tuple(outputs(self._part(model, pixels, most), _limits(pixels)[:2]))
        parts = zip(model.parts, model.tables, strict=True)
        found = [self._part(part, pixels, asked_of(table, most)) for part, table in parts]
        return tuple(outputs(united(found, model.tables, most), _limits(pixels)[:2]))

    def _part(self, part: Teacher, pixels: Tensor, most: int) -> Found:
        """Run one network at its own size, and return its detections in the pixels of the graph's input."""
        if part in self.forms:
            return self.forms[part](pixels, SCORE_THRESHOLD, most)
        if not scales_itself(self.model):
            return _network(part, pixels, most)
        smoothing = None if isinstance(trunk_of(part), Yolo) else "bilinear"
        own = resized(pixels, fitted(size_of(pixels), part.spec.image_size), smoothing)
        return _network(part, own, most).scaled(_limits(pixels) / _limits(own))


def scales_itself(model: Teacher) -> bool:
    """Tell whether its graph takes an image at any size, as no one scaled copy suits all its networks."""
    parts = [part for part, _ in parts_of(model)]
    scalings = {(*sorted(part.spec.image_size), isinstance(trunk_of(part), Yolo)) for part in parts}
    return len(scalings) > 1 or not has_layers(model)


def is_all_yolo(model: Teacher) -> bool:
    return all(isinstance(trunk_of(part), Yolo) for part, _ in parts_of(model))


def input_size(model: Teacher) -> tuple[int, int]:
    """Return the size of its largest network."""
    return max((part.spec.image_size for part, _ in parts_of(model)), key=max)


def _network(network: Teacher, pixels: Tensor, most: int) -> Found:
    """Return the final detections of a detector, or of a trunk and its branches."""
    whole = as_grafted(network)
    trunk, limits = whole.trunk, _limits(pixels)
    if isinstance(trunk, Yolo):
        padded, corner = letterboxed(pixels, rounded_up(size_of(pixels), trunk.multiple))
        batch = _batch(padded, (padded.shape[2], padded.shape[3]))
        maps = trunk.maps(batch)
    else:
        assert isinstance(trunk, PyramidDetector)
        (maps, batch), corner = _pyramid(trunk, pixels), limits * 0
    reach = _limits(batch.pixels) if isinstance(trunk, Yolo) else limits
    found = []
    for head, features in zip(whole.heads, whole.features_of_heads(maps), strict=True):
        extras: tuple[HeadExtras, ...] = ()
        if isinstance(head, Yolo):
            ((kept, values),) = head.kept_cells(features, SCORE_THRESHOLD, most)
            prototypes = head.prototypes(features, 0) if head.task == "segment" else None
            extras = head_extras(head.task, values, corner, prototypes, min(head.channels) / 2)
        else:
            assert isinstance(head, DenseDetector | FasterRCNN)
            decode: Any = _dense if isinstance(head, DenseDetector) else _two_stage
            every = Prediction(*decode(head, features, _batch(batch.pixels), reach))
            sure = every.take(_where(every.scores > SCORE_THRESHOLD))
            kept = sure.take(batched_nms(sure.boxes, sure.scores, sure.labels, head.nms_iou)[:most])
        found.append(Found(replace(kept, boxes=_clip(kept.boxes - corner, limits)), extras))
    return united(found, whole.tables, most) if whole.branches else found[0]


def _limits(pixels: Tensor) -> Tensor:
    """Return the [4] limits of a box: width, height, width, height."""
    return as_box(size_of(pixels))


def _pyramid(detector: PyramidDetector, pixels: Tensor) -> tuple[Features, Batch]:
    backbone = detector.backbone
    pixels = pixels * backbone.scale[:, None, None] + backbone.shift[:, None, None]
    bottom, right = ((PAD_MULTIPLE - side % PAD_MULTIPLE) % PAD_MULTIPLE for side in pixels.shape[2:])
    pixels = functional.pad(pixels, (0, right, 0, bottom), value=0)
    maps = backbone.body(pixels)
    levels = backbone.fpn(maps if isinstance(maps, dict) else dict(enumerate(maps))).values()
    return dict(zip(detector.strides, levels, strict=False)), _batch(pixels)


def _dense(detector: DenseDetector, features: Features, batch: Batch, limits: Tensor) -> _Candidates:
    boxes, scores = detector.decode(features, batch)
    classes, scores = len(detector.classes), detector.without_empty(_clip(boxes, limits), scores).flatten()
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
    real = remove_small_boxes(regions, proposals.LEAST_SIDE)
    best, regions = best[real], regions[real]
    kept = batched_nms(regions, found.logits[0][best], found.anchors.levels[best], proposals.NMS_IOU)
    levels = {stride: level for stride, level in features.items() if stride <= 32}
    regions, pooled = _pool(levels, regions[kept[:count]], detector.spec.architecture.is_mmdetection)

    hidden = detector.roi_heads["box_head"](pooled)
    logits, deltas = (detector.head_output(layer, hidden) for layer in ("cls_score", "bbox_pred"))
    classes = len(detector.classes)
    deltas = deltas.reshape(-1, 1 + classes, 4)[:, 1:]
    boxes = _clip(from_deltas(deltas, regions[:, None], faster_rcnn.DELTA_WEIGHTS), limits).reshape(-1, 4)
    real = remove_small_boxes(boxes, faster_rcnn.LEAST_SIDE)
    return boxes[real], logits.softmax(-1)[:, 1:].flatten()[real], real % classes


def _pool(features: Features, regions: Tensor, aligned: bool) -> tuple[Tensor, Tensor]:
    """Return the regions, ordered by the level that suits them, and what is pooled for each."""
    sides = area(regions).sqrt() / (pooling.SIDE_IN_STRIDES * min(features))
    choice = (sides.log2() + 1e-6).floor().clamp(0, len(features) - 1)
    groups = [regions[_where(choice == index)] for index in range(len(features))]
    pooled = [
        pooling.align(level, functional.pad(group, (1, 0)), stride, aligned)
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


def _batch(pixels: Tensor, size: tuple[int, int] = _UNBOUNDED) -> Batch:
    nothing = torch.empty(1, 0)
    return Batch(pixels, (size,), nothing, nothing, nothing, nothing, (0,), (0,))


def _clip(boxes: Tensor, limits: Tensor) -> Tensor:
    return torch.minimum(boxes.clamp(min=0), limits)


def _where(mask: Tensor) -> Tensor:
    return mask.nonzero()[:, 0]
