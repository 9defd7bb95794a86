"""Ultralytics' anchor-free YOLOs. The network is the stock one; Ultralytics loads on first use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn
from torchvision.ops import batched_nms, clip_boxes_to_image

from tgrd.common.errors import UserError
from tgrd.data.batch import PAD_MULTIPLE, Batch
from tgrd.detectors.base import Detector, Features, Framed, Logits, Loss, Picture, Prediction, Spec
from tgrd.detectors.parts.pickles import read_pickle
from tgrd.detectors.yolo import tasks
from tgrd.detectors.yolo.blueprint import build_network, checked, class_branches, stock
from tgrd.detectors.yolo.checkpoint import read_yolo
from tgrd.detectors.yolo.letterbox import PADDING_GREY, find_letterboxed, letterbox, open_scaled, unit_pixels
from tgrd.detectors.yolo.loss import Grid, decode, head_loss, taught
from tgrd.detectors.yolo.restoring import restore
from tgrd.detectors.yolo.suppression import rotated_nms

NMS_IOU = 0.7
_ONE_TO_MANY_SHARE = (0.8, 0.1)  # of YOLO26's loss, at the start and at the end of a training


class Yolo(Detector):
    """Of `architecture`, only `backbone`, `norm` and `frozen_stride` apply: the name fixes the rest.

    An imported one may also give masks, keypoints or angles, and keep the rows of classes that were left out.
    Our loss trains neither, so `with_classes` drops both.
    """

    is_reentrant = True

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        if spec.architecture.norm == "group":
            raise UserError(
                "A YOLO has batch norm. Set its `model.norm` to batch, or with weights to frozen."
            )
        blueprint = checked(spec.yolo, "model file") if spec.yolo else stock(spec.architecture.backbone)
        if not blueprint.is_trainable:
            raise UserError("An RT-DETR, or a YOLO without its one-to-many head, can only teach.")
        self.task = blueprint.task
        self.network = build_network(blueprint, [*spec.classes, *["left out"] * spec.dropped])
        self._strides = [int(stride) for stride in self.head.stride]
        self.multiple = max(PAD_MULTIPLE, *self._strides)  # of the sides of what the network is given
        # The spec keeps the whole blueprint, so a model file does not depend on Ultralytics' own tables.
        resolved = {"class_width": self.head.cv3[0][-1].in_channels, "stride": self.multiple}
        self.spec = spec.model_copy(update={"yolo": blueprint.model_copy(update=resolved).stored()})
        self.backbone_depth = len(blueprint.table.backbone)
        self._progress = 0.0
        self._frozen_depth = self.depth_of(spec.architecture.frozen_stride)
        self.network.model[: self._frozen_depth].requires_grad_(False)
        self.train()

    @property
    def head(self) -> Any:
        return self.network.model[-1]

    @property
    def channels(self) -> dict[int, int]:
        return {s: branch[0].conv.in_channels for s, branch in zip(self._strides, self.head.cv2, strict=True)}

    def train(self, mode: bool = True) -> Yolo:
        super().train(mode)
        is_frozen = self.spec.architecture.norm == "frozen"
        self.network.model[: self.backbone_depth if is_frozen else self._frozen_depth].eval()
        return self

    def load_backbone(self, path: Path | None) -> None:
        """Start from a .pt of the same network, neck and head too. Class rows are kept by name."""
        if path is None:
            raise UserError(
                f"YOLO weights are not downloaded. Get {self.spec.architecture.backbone}.pt from Ultralytics "
                "and give its path in `weights`."
            )
        source = read_yolo(read_pickle(path), path)
        if source.blueprint.fused or not source.blueprint.is_trainable:
            raise UserError(
                f"{path} is fused or is an RT-DETR, so no training starts from it. Give the best.pt or "
                f"last.pt of a {self.spec.architecture.backbone}."
            )
        spec = self.spec.model_copy(update={"classes": source.names})
        donor = restore(source, lambda stored: Yolo(spec.model_copy(update={"yolo": stored})))
        donor = donor.with_classes(self.classes)
        if body_shapes(donor) != body_shapes(self):
            raise UserError(
                f"{path} holds {source.backbone}, not {self.spec.architecture.backbone}. "
                "Set `backbone` to the file's model, or give another file."
            )
        self.network, self.spec = donor.network.to(self.head.stride.device), donor.spec
        self.train(self.training)

    def frame(self, images: Sequence[Image.Image], image_size: tuple[int, int]) -> Framed:
        return letterbox(images, image_size, self.multiple)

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
            lambda batch: self.predict(self.features(batch), batch, score_threshold, max_detections),
        )

    def features(self, batch: Batch) -> Features:
        levels = self.neck(self.maps(batch))
        if self.multiple == PAD_MULTIPLE:
            return levels
        height, width = batch.pixels.shape[-2:]
        return {
            stride: level[..., : (height + stride - 1) // stride, : (width + stride - 1) // stride]
            for stride, level in levels.items()
        }

    def maps(self, batch: Batch, stop: int = -1) -> dict[int, Tensor]:
        """Return the output of each layer before `stop`, by its number. The default stops at the head.

        A P6 model pads the batch further, to a multiple of 64, and its maps cover that too.
        """
        pixels = batch.pixels
        if batch.is_padded:
            pixels = pixels.masked_fill(~batch.valid(1, pixels.shape), PADDING_GREY)
        if self.multiple > PAD_MULTIPLE:
            below, right = (
                (self.multiple - side % self.multiple) % self.multiple for side in pixels.shape[2:]
            )
            pixels = F.pad(pixels, (0, right, 0, below), value=PADDING_GREY)
        return self.run_layers({-1: unit_pixels(pixels)}, 0, stop)

    def run_layers(self, maps: dict[int, Tensor], start: int, stop: int = -1) -> dict[int, Tensor]:
        """Return `maps`, which must hold what these layers read from below, with their outputs added."""
        maps = dict(maps)
        for number, layer in enumerate(list(self.network.model)[start:stop], start):
            inputs = [maps[source] for source in self.sources(number)]
            maps[number] = layer(inputs[0] if isinstance(layer.f, int) else inputs)
        return maps

    def sources(self, number: int) -> list[int]:
        """Return the layers that this one reads; -1 is the image."""
        read = self.network.model[number].f
        sources = [read] if isinstance(read, int) else read
        return [source if source >= 0 else number + source for source in sources]

    def neck(self, maps: dict[int, Tensor]) -> Features:
        return {stride: maps[source] for stride, source in zip(self._strides, self.head.f, strict=True)}

    def set_progress(self, fraction: float) -> None:
        self._progress = fraction

    @property
    def has_one_to_one(self) -> bool:
        return getattr(self.head, "one2one_cv2", None) is not None

    def outputs(self, features: Features, one_to_one: bool = False) -> tuple[Tensor, Tensor]:
        """Return one head's class logits [B, N, K] and box outputs [B, N, 4 × bins], in fp32."""
        head, levels = self.head, self._levels(features)
        if not one_to_one:
            return self._class_logits(head.cv3, levels), tasks.at_cells(head.cv2, levels)
        levels = {stride: level.detach() for stride, level in levels.items()}  # it trains no layer below it
        return self._class_logits(head.one2one_cv3, levels), tasks.at_cells(head.one2one_cv2, levels)

    def loss_of(
        self, outputs: tuple[Tensor, Tensor], features: Features, batch: Batch, one_to_one: bool = False
    ) -> Loss:
        """Return one head's detection loss, from its `outputs`."""
        levels = self._levels(features)
        with torch.autocast(batch.pixels.device.type, enabled=False):
            grid = Grid.of(levels)
            background = taught(grid, _valid(levels, batch), batch, len(self.classes))
            return head_loss(*outputs, grid, background, batch, one_to_one)

    def loss(self, features: Features, batch: Batch) -> Loss:
        many = self.loss_of(self.outputs(features), features, batch)
        if not self.has_one_to_one:
            return many
        single = self.loss_of(self.outputs(features, one_to_one=True), features, batch, one_to_one=True)
        first, last = _ONE_TO_MANY_SHARE
        share = first + (last - first) * self._progress
        terms = {name: share * term + (1 - share) * single.terms[name] for name, term in many.terms.items()}
        return Loss(terms, many.positives)

    def class_logits(self, features: Features, batch: Batch, regions: Any = None) -> Logits:
        levels = self._levels(features)
        return Logits(self._class_logits(self.head.cv3, levels), _valid(levels, batch), exclusive=False)

    def kept_cells(
        self, features: Features, score_threshold: float, max_detections: int
    ) -> list[tuple[Prediction, Tensor]]:
        """Return each image's unclipped detections, by steps that can be traced.

        Beside them are [D, E] mask coefficients, keypoints or rotated boxes; E is 0 if it gives only boxes.
        """
        head, levels = self.head, self._levels(features)
        grid = Grid.of(levels)
        logits, labels = tasks.at_cells(head.cv3, levels).max(-1)
        boxes = decode(tasks.at_cells(head.cv2, levels), grid.centres, grid.strides)
        values = boxes[..., :0] if self.task == "detect" else tasks.at_cells(tasks.towers(head), levels)
        if self.task == "pose":
            values = tasks.keypoints(head, values, grid)
        elif self.task == "obb":
            values = tasks.rotated(head, values, boxes, grid)
            boxes = tasks.enclosing(values)
        boxes, scores, found = _upright(boxes), logits.sigmoid(), []
        for image in range(len(boxes)):
            cells, own = Prediction(boxes[image], scores[image], labels[image]), values[image]
            sure = ((cells.scores > score_threshold) & (cells.labels < len(self.classes))).nonzero()[:, 0]
            nms, shapes = (rotated_nms, own) if self.task == "obb" else (batched_nms, cells.boxes)
            kept = sure[nms(shapes[sure], cells.scores[sure], cells.labels[sure], NMS_IOU)[:max_detections]]
            found.append((cells.take(kept), own[kept]))
        return found

    def prototypes(self, features: Features, image: int) -> Tensor:
        """Return the [M, h, w] maps that a segmentation model's mask coefficients weigh, for one image."""
        levels = {stride: level[image : image + 1] for stride, level in self._levels(features).items()}
        return tasks.prototypes(self.head, levels)[0]

    @torch.no_grad()
    def predict(
        self, features: Features, batch: Batch, score_threshold: float = 0.05, max_detections: int = 100
    ) -> list[Prediction]:
        """Predict as Ultralytics does by default: the one-to-many head, one class for each cell, then NMS."""
        found, cells = [], self.kept_cells(features, score_threshold, max_detections)
        for image, (kept, values) in enumerate(cells):
            if self.task != "detect":
                maps = partial(self.prototypes, features, image)
                kept = replace(kept, extras=tasks.extras_of(self.task, values, maps, self._strides[0] / 2))
            found.append(replace(kept, boxes=clip_boxes_to_image(kept.boxes, batch.sizes[image])))
        return found

    def with_classes(self, classes: Sequence[str]) -> Yolo:
        blueprint = checked(self.spec.yolo, "model file").boxes_only().stored()
        rows = [self.classes.index(name) if name in self.classes else None for name in classes]
        return self._with_rows({"classes": tuple(classes), "dropped": 0, "yolo": blueprint}, rows)

    def reporting(self, classes: Sequence[str]) -> Yolo:
        """Return a copy that gives exactly this model's detections of these classes, and no others.

        The other classes keep their rows. Without them, a cell that one of them wins would go to the
        runner-up, and a car would be reported as a truck.
        """
        rows = [self.classes.index(name) for name in classes]
        others = [row for row in range(self.head.nc) if row not in rows]
        return self._with_rows({"classes": tuple(classes), "dropped": len(others)}, [*rows, *others])

    def _with_rows(self, changes: dict[str, Any], rows: Sequence[int | None]) -> Yolo:
        """Return a copy with a changed spec. Each of its class rows is one of ours, or is new if None."""
        other = Yolo(self.spec.model_copy(update=changes)).to(self.head.stride.device)
        new_rows = [place for place, row in enumerate(rows) if row is not None]
        old_rows = [row for row in rows if row is not None]
        last_convolutions = {branch[-1] for branch in class_branches(other.head)}
        weights = self.state_dict()
        for prefix, module in other.named_modules():
            if module in last_convolutions:
                for name, fresh in module.state_dict(prefix=f"{prefix}.").items():
                    fresh[new_rows] = weights[name][old_rows]
                    weights[name] = fresh
        other.load_state_dict({name: weights[name] for name in other.state_dict()})
        other.history = self.history
        return other.train(self.training)

    def _class_logits(self, branches: Any, levels: Features) -> Tensor:
        logits = tasks.at_cells(branches, levels)
        return logits[..., : len(self.classes)] if self.spec.dropped else logits

    def _levels(self, features: Features) -> Features:
        return {stride: features[stride] for stride in self._strides}

    def depth_of(self, stride: int) -> int:
        """Return how many of the backbone's layers work at this stride or a finer one."""
        reached = 1
        for depth, layer in enumerate(self.network.model[: self.backbone_depth]):
            reached *= max(
                (part.stride[0] for part in layer.modules() if isinstance(part, nn.Conv2d)), default=1
            )
            if reached > stride:
                return depth
        return self.backbone_depth


def _upright(boxes: Tensor) -> Tensor:
    """Give no box a negative side, since nothing keeps YOLO26's distances positive."""
    low, high = boxes.split(2, -1)
    return torch.cat([low, torch.maximum(low, high)], -1)


def _valid(levels: Features, batch: Batch) -> Tensor:
    return torch.cat([batch.valid(stride, level.shape).flatten(1) for stride, level in levels.items()], 1)


def body_shapes(detector: Yolo) -> list[torch.Size]:
    """Return the shapes of the weights below the head, which do not depend on the classes."""
    return [parameter.shape for parameter in detector.network.model[:-1].parameters()]
