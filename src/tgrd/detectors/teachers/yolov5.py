"""Classic YOLOv5, with anchors and objectness. It needs neither its repository nor Ultralytics."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor, nn
from torchvision.ops import batched_nms

from tgrd.common.errors import UserError
from tgrd.config.section import Section
from tgrd.data.batch import PAD_MULTIPLE
from tgrd.detectors.base import Picture, Prediction, Spec, Teacher
from tgrd.detectors.parts.layers import Layer
from tgrd.detectors.parts.pickles import OTHER_WAYS
from tgrd.detectors.teachers.yolov5_blocks import BlockPlan
from tgrd.detectors.yolo.letterbox import find_letterboxed, open_scaled, unit_pixels
from tgrd.detectors.yolo.tasks import extras_of

NMS_IOU = 0.45  # of the repository's detect.py


class NetworkPlan(Section):
    layers: list[BlockPlan | Layer]
    sources: list[int | list[int]]  # what each layer reads, and last the head; below 0 they count back
    outputs: list[Layer]  # the head's convolution at each stride
    strides: list[float]
    anchors: list[list[tuple[float, float]]]  # widths and heights in pixels, at each stride
    prototypes: BlockPlan | None = None  # of a segmentation model, since format 3


class YoloV5(Teacher):
    is_reentrant = True

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        try:
            plan = NetworkPlan.model_validate(spec.inner)
            unused = None if plan.prototypes else {"prototypes"}
            self.spec = spec.model_copy(update={"inner": plan.model_dump(mode="json", exclude=unused)})
            self.layers = nn.ModuleList(layer.build() for layer in plan.layers)
            self.outputs = nn.ModuleList(layer.build() for layer in plan.outputs)
            if plan.prototypes:
                self.prototypes, self.task = plan.prototypes.build(), "segment"
            self.mask_cell = plan.strides[0] / 2
            self._sources, self._strides, self._anchors = plan.sources, plan.strides, plan.anchors
            self.multiple = int(max(PAD_MULTIPLE, *plan.strides))
            with torch.no_grad():
                self.eval()(torch.zeros(1, 3, self.multiple, self.multiple), 0.0, 1)
        except (AttributeError, LookupError, RuntimeError, TypeError, ValueError):
            raise UserError(f"The layers of this YOLOv5 do not make a detector. {OTHER_WAYS}") from None
        self.train()

    @property
    def unread(self) -> tuple[str, ...]:
        """A model file of format 2 kept only the boxes of a segmentation model."""
        for_boxes = len(self._anchors[0]) * (5 + len(self.classes))
        return ("masks",) if self.outputs[0].out_channels != for_boxes and self.task == "detect" else ()

    def open_image(self, path: Path, size: tuple[int, int], scale: float = 1.0) -> Image.Image:
        return open_scaled(path, size, self.input_size(scale))

    @torch.no_grad()
    def find(
        self,
        pictures: Sequence[Picture],
        score_threshold: float = 0.05,
        max_detections: int = 100,
        scale: float = 1.0,
    ) -> list[Prediction]:
        return find_letterboxed(
            pictures,
            self.input_size(scale),
            self.multiple,
            self.device,
            lambda batch: self(unit_pixels(batch.pixels), score_threshold, max_detections),
        )

    def forward(self, pixels: Tensor, score_threshold: float, max_detections: int) -> list[Prediction]:
        """Return each image's unclipped detections, from pixels between 0 and 1."""
        found, finest = self.kept_anchors(pixels, score_threshold, max_detections)
        if self.task == "detect":
            return [prediction for prediction, _ in found]
        return [
            replace(
                prediction, extras=extras_of("segment", values, partial(self.maps_of, level), self.mask_cell)
            )
            for (prediction, values), level in zip(found, finest, strict=True)
        ]

    def maps_of(self, finest: Tensor) -> Tensor:
        """Return one image's mask prototypes [M, h, w], from its finest level."""
        return self.prototypes(finest[None])[0].float()

    def kept_anchors(
        self, pixels: Tensor, score_threshold: float, max_detections: int
    ) -> tuple[list[tuple[Prediction, Tensor]], Tensor]:
        """Return each image's boxes with any mask coefficients, and the finest level. It can be traced."""
        maps = [pixels]  # so layer n's output is at n + 1

        def read(source: int) -> Tensor:
            return maps[source if source < 0 else source + 1]

        for layer, source in zip(self.layers, self._sources[:-1], strict=True):
            maps.append(
                layer(read(source) if isinstance(source, int) else [read(number) for number in source])
            )
        last = self._sources[-1]
        levels = [read(source) for source in ([last] if isinstance(last, int) else last)]
        found = [
            self._decode(output(level).float(), number, score_threshold)
            for number, (output, level) in enumerate(zip(self.outputs, levels, strict=True))
        ]
        images, boxes, scores, labels, values = (torch.cat(column) for column in zip(*found, strict=True))
        every, each = Prediction(boxes, scores, labels), []
        for image in range(len(pixels)):
            own = (images == image).nonzero()[:, 0]
            kept = own[batched_nms(boxes[own], scores[own], labels[own], NMS_IOU)[:max_detections]]
            each.append((every.take(kept), values[kept]))
        return each, levels[0]

    def _decode(self, output: Tensor, level: int, score_threshold: float) -> tuple[Tensor, ...]:
        """Return the image, box, score, label and coefficients of each anchor that scores."""
        anchors = output.new_tensor(self._anchors[level])
        # Each anchor has x, y, width, height, objectness, the classes, and perhaps a mask's coefficients.
        output = output.permute(0, 2, 3, 1)
        output = output.reshape(*output.shape[:3], len(anchors), -1)
        images, rows, columns, slots = (output[..., 4].sigmoid() > score_threshold).nonzero(as_tuple=True)
        raw = output[images, rows, columns, slots]
        chosen, values = raw[:, : 5 + len(self.classes)].sigmoid(), raw[:, 5 + len(self.classes) :]
        shifts, sizes, objectness, classes = chosen.split([2, 2, 1, len(self.classes)], 1)
        scores, labels = (classes * objectness).max(1)
        centres = (2 * shifts - 0.5 + torch.stack([columns, rows], 1)) * self._strides[level]
        halves = 2 * sizes.square() * anchors[slots]
        boxes, sure = torch.cat([centres - halves, centres + halves], 1), scores > score_threshold
        return images[sure], boxes[sure], scores[sure], labels[sure], values[sure]
