"""Ultralytics' models that give final boxes: RT-DETR, and a YOLO fused down to its one-to-one head."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torchvision.ops import box_convert

from tgrd.data.batch import PAD_MULTIPLE, Batch
from tgrd.detectors.base import Picture, Prediction, Spec, Teacher
from tgrd.detectors.yolo import tasks
from tgrd.detectors.yolo.blueprint import build_network, checked
from tgrd.detectors.yolo.letterbox import find_letterboxed, stretch, unit_pixels


class NmsFree(Teacher):
    """`spec.inner` is a blueprint. The network is the stock one, and selects its boxes itself."""

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        blueprint = checked(spec.inner, "model file")
        self.network = build_network(blueprint, spec.classes)
        self.is_rt_detr, self.task = blueprint.is_rt_detr, blueprint.task
        self.multiple = max(PAD_MULTIPLE, int(self.network.stride.max()))

    @property
    def head(self) -> Any:
        return self.network.model[-1]

    @property
    def mask_cell(self) -> float:
        """The side of one cell of the mask prototypes, in pixels."""
        return float(self.network.stride[0]) / 2

    @torch.no_grad()
    def find(
        self,
        pictures: Sequence[Picture],
        score_threshold: float = 0.05,
        max_detections: int = 100,
        scale: float = 1.0,
    ) -> list[Prediction]:
        def predict(batch: Batch) -> list[Prediction]:
            found, maps = self.rows(batch.pixels, max_detections)
            return [
                self._prediction(rows[rows[:, 4] > score_threshold], maps[image])
                for image, rows in enumerate(found)
            ]

        size = self.input_size(scale)
        if not self.is_rt_detr or not pictures:
            return find_letterboxed(pictures, size, self.multiple, self.device, predict)
        framed = stretch([picture.image for picture in pictures], max(size), self.multiple)
        return framed.restore(predict(framed.batch.to(self.device)))

    def rows(self, pixels: Tensor, most: Any) -> tuple[Tensor, Tensor]:
        """Return [B, D, 6 + E], best first: a box in the input's pixels, score, label, and the task's values.

        Beside them are each image's mask prototypes, which are empty unless it segments.
        """
        self.head.max_det, self.head.shapes = most, []  # RT-DETR's kept anchors may lie on another device
        output = self.network(unit_pixels(pixels))[0]
        rows, maps = output if self.task == "segment" else (output, output[:, :0])
        rows = rows[:, :most].float()
        if self.is_rt_detr:
            boxes = box_convert(rows[..., :4], "cxcywh", "xyxy") * pixels.shape[-1]
            rows = torch.cat([boxes, rows[..., 4:]], -1)
        return rows, maps

    def decoded(self, rows: Tensor) -> tuple[Prediction, Tensor]:
        """Return one image's detections, and their mask coefficients, keypoints or rotated boxes."""
        boxes, values = rows[:, :4], rows[:, 6:]
        if self.task == "obb":
            values = torch.cat([boxes, values], 1)
            boxes = tasks.enclosing(values)
        elif self.task == "pose":
            values = tasks.with_confidence(values.reshape(-1, *self.head.kpt_shape)).flatten(1)
        return Prediction(boxes, rows[:, 4], rows[:, 5].long()), values

    def _prediction(self, rows: Tensor, maps: Tensor) -> Prediction:
        found, values = self.decoded(rows)
        if self.task == "detect":
            return found
        return replace(found, extras=tasks.extras_of(self.task, values, maps.float, self.mask_cell))
