"""The outputs that detectors in ONNX files have: telling which one a graph gives, and decoding it."""

from typing import Literal

import torch
from pydantic import PositiveInt
from torch import Tensor
from torchvision.ops import batched_nms, box_convert

from tgrd.config.section import Section
from tgrd.detectors.base import Prediction
from tgrd.detectors.extras import Task
from tgrd.detectors.yolo import tasks
from tgrd.detectors.yolo.suppression import rotated_nms

Layout = Literal[
    "tgrd",  # boxes, scores and labels from one uint8 image: see `exporting.to_onnx`
    "columns",  # [4 + K, N]: centre and size, class scores. Ultralytics' plain export
    "rows",  # [N, 5 + K]: centre and size, objectness, class scores. Classic YOLOv5
    "final",  # [N, 6]: corners, score, label. Ultralytics' end-to-end models, and exports with NMS
    "queries",  # [N, 4 + K]: centre and size as fractions, class scores. RT-DETR, from older releases
    "final_queries",  # [N, 6]: centre and size as fractions, score, label. RT-DETR
]
_NMS_IOU = {"columns": 0.7, "rows": 0.45}  # each library's default
_NMS_CANDIDATES = 30_000
DEFAULT_STRIDE = 32


class Interface(Section):
    """How to feed a graph and read its output."""

    layout: Layout
    fixed: tuple[PositiveInt, PositiveInt] | None = None  # height and width, if it takes no others
    stride: PositiveInt = DEFAULT_STRIDE  # else each side is a multiple of this
    smoothed: bool = False  # whether it was trained on images that Pillow resized
    task: Task = "detect"
    point_values: Literal[2, 3] = 3  # of a keypoint: x, y, and perhaps a confidence

    @property
    def is_stretched(self) -> bool:
        return self.layout in ("queries", "final_queries")

    def stored(self) -> dict:
        """Return the settings for a spec. Those of a graph that gives only boxes fit model format 2."""
        return self.model_dump(
            mode="json", exclude={"task", "point_values"} if self.task == "detect" else None
        )


def decode(output: Tensor, interface: Interface, classes: int, threshold: float) -> tuple[Prediction, Tensor]:
    """Return one image's detections, and their mask coefficients, keypoints or rotated boxes [D, E].

    It can be traced.
    """
    layout, task = interface.layout, interface.task
    rows = output.transpose(0, 1) if layout == "columns" else output
    boxes = rows[:, :4] if layout == "final" else box_convert(rows[:, :4], "cxcywh", "xyxy")
    if layout in ("final", "final_queries"):
        scores, labels, values = rows[:, 4], rows[:, 5].long(), rows[:, 6:]
    elif layout == "rows":
        (scores, labels), values = (rows[:, 4:5] * rows[:, 5 : 5 + classes]).max(1), rows[:, 5 + classes :]
    else:
        (scores, labels), values = rows[:, 4 : 4 + classes].max(1), rows[:, 4 + classes :]
    if task == "obb":
        values = torch.cat([rows[:, :4], values], 1)
        boxes = tasks.enclosing(values)
    elif task == "pose":
        points = values.reshape(values.shape[0], -1, interface.point_values)
        values = tasks.with_confidence(points).flatten(1)
    kept = ((scores > threshold) & (labels < classes)).nonzero()[:, 0]
    if layout in _NMS_IOU:
        nms, shapes = (rotated_nms, values) if task == "obb" else (batched_nms, boxes)
        kept = kept[scores[kept].argsort(descending=True)[:_NMS_CANDIDATES]]
        kept = kept[nms(shapes[kept], scores[kept], labels[kept], _NMS_IOU[layout])]
    return Prediction(boxes[kept], scores[kept], labels[kept]), values[kept]


def layout_of(output: Tensor, classes: int, has_more: bool, is_detr: bool, side: int) -> Layout | None:
    """Told from the output for a grey image, since metadata differs between releases and is often lost."""

    def fits(length: int, needed: int) -> bool:
        return length >= needed if has_more else length == needed

    def are_cells(rows: Tensor, scored: int) -> bool:
        """Other libraries export the same shapes with logits, or with boxes that are yet to be decoded."""
        scores = rows[:, 4:scored]
        is_scored = fits(rows.shape[1], scored) and bool(((scores >= 0) & (scores <= 1)).all())
        return is_scored and bool(rows[:, :2].max() > side / 2)

    if output.ndim != 2:
        return None
    if fits(output.shape[1], 6) and torch.isin(output[:, 5], torch.arange(classes)).all():
        return "final_queries" if is_detr and (output[:, :4] <= 1).all() else "final"
    if are_cells(output.T, 4 + classes):
        return "columns"
    if are_cells(output, 5 + classes):
        return "rows"
    return "queries" if is_detr and output.shape[1] == 4 + classes else None
