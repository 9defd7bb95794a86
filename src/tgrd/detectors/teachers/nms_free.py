"""Ultralytics' models that give final boxes: RT-DETR, and a YOLO fused down to its one-to-one head."""

from collections.abc import Sequence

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
        self._is_rt_detr, self.task = blueprint.is_rt_detr, blueprint.task
        self._multiple = max(PAD_MULTIPLE, int(self.network.stride.max()))

    @torch.no_grad()
    def find(
        self,
        pictures: Sequence[Picture],
        score_threshold: float = 0.05,
        max_detections: int = 100,
        scale: float = 1.0,
    ) -> list[Prediction]:
        def predict(batch: Batch) -> list[Prediction]:
            found, maps = self._rows(batch, max_detections)
            return [
                self._prediction(rows[rows[:, 4] > score_threshold], maps[image])
                for image, rows in enumerate(found)
            ]

        size = self.input_size(scale)
        if not self._is_rt_detr or not pictures:
            return find_letterboxed(pictures, size, self._multiple, self.device, predict)
        framed = stretch([picture.image for picture in pictures], max(size), self._multiple)
        return framed.restore(predict(framed.batch.to(self.device)))

    def _rows(self, batch: Batch, most: int) -> tuple[Tensor, Tensor]:
        """Return [B, D, 6 + E], best first: a box in the batch's pixels, score, label, and the task's values.

        Beside them are each image's mask prototypes, which are empty unless it segments.
        """
        head = self.network.model[-1]
        head.max_det, head.shapes = most, []  # RT-DETR's kept anchors may lie on another device
        output = self.network(unit_pixels(batch.pixels))[0]
        rows, maps = output if self.task == "segment" else (output, output[:, :0])
        rows = rows[:, :most].float()
        if self._is_rt_detr:
            rows[..., :4] = box_convert(rows[..., :4], "cxcywh", "xyxy") * batch.pixels.shape[-1]
        return rows, maps

    def _prediction(self, rows: Tensor, maps: Tensor) -> Prediction:
        boxes, values, head = rows[:, :4], rows[:, 6:], self.network.model[-1]
        if self.task == "detect":
            return Prediction(boxes, rows[:, 4], rows[:, 5].long())
        if self.task == "obb":
            values = torch.cat([boxes, values], 1)
            boxes = tasks.enclosing(values)
        elif self.task == "pose":
            values = tasks.with_confidence(values.unflatten(1, head.kpt_shape)).flatten(1)
        extras = tasks.extras_of(self.task, values, maps.float, float(head.stride[0]) / 2)
        return Prediction(boxes, rows[:, 4], rows[:, 5].long(), extras)
