"""Ultralytics' models that give final boxes: RT-DETR, and a YOLO fused down to its one-to-one head."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torchvision.ops import box_convert

from tgrd.data.batch import PAD_MULTIPLE, Batch
from tgrd.detectors.base import Picture, Prediction, Spec, Teacher
from tgrd.detectors.yolo.blueprint import build_network, checked
from tgrd.detectors.yolo.letterbox import find_letterboxed, stretch, unit_pixels


class NmsFree(Teacher):
    """`spec.inner` is a blueprint. The network is the stock one, and selects its boxes itself."""

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        blueprint = checked(spec.inner, "model file")
        self.network = build_network(blueprint, spec.classes)
        self._is_rt_detr = blueprint.is_rt_detr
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
            kept = (rows[rows[:, 4] > score_threshold] for rows in self._rows(batch, max_detections))
            return [Prediction(rows[:, :4], rows[:, 4], rows[:, 5].long()) for rows in kept]

        size = self.input_size(scale)
        if not self._is_rt_detr or not pictures:
            return find_letterboxed(pictures, size, self._multiple, self.device, predict)
        framed = stretch([picture.image for picture in pictures], max(size), self._multiple)
        return framed.restore(predict(framed.batch.to(self.device)))

    def _rows(self, batch: Batch, most: int) -> Tensor:
        """[B, D, 6], best first: corners in the batch's pixels, score and label."""
        head = self.network.model[-1]
        head.max_det, head.shapes = most, []  # RT-DETR's kept anchors may lie on another device
        rows = self.network(unit_pixels(batch.pixels))[0][:, :most].float()
        if self._is_rt_detr:
            rows[..., :4] = box_convert(rows[..., :4], "cxcywh", "xyxy") * batch.pixels.shape[-1]
        return rows
