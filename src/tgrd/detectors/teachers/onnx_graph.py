"""A detector in an ONNX file, run by onnxruntime on the CPU."""

from __future__ import annotations

import ast
import json
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from PIL import Image
from pydantic import PositiveInt
from torch import Tensor
from torchvision.ops import batched_nms, box_convert

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.config.section import Section
from tgrd.data.loading import fitted_size
from tgrd.detectors.base import Picture, Prediction, Spec
from tgrd.detectors.teachers.foreign import Foreign, Stored, best_of, first_line, library
from tgrd.detectors.yolo.letterbox import PADDING_GREY, resized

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
_DEFAULT_SIDE, _DEFAULT_STRIDE = 640, 32
_INSTALL = "onnx onnxruntime"
_CURE = (
    "Give an export of Ultralytics, YOLOv5 or tgrd. For any other detector, give its predictions as a "
    "COCO results file."
)


class Interface(Section):
    """How to feed a graph and read its output."""

    layout: Layout
    fixed: tuple[PositiveInt, PositiveInt] | None = None  # height and width, if it takes no others
    stride: PositiveInt = _DEFAULT_STRIDE  # else each side is a multiple of this
    smoothed: bool = False  # whether it was trained on images that Pillow resized


class OnnxGraph(Foreign):
    """Images are scaled and padded as the library that exported the graph does it."""

    def __init__(self, spec: Spec, graph: bytes = b"") -> None:
        super().__init__(spec)
        self.interface = Interface.model_validate(spec.inner)
        self.graph = Stored(graph)

    @staticmethod
    def recognises(path: Path, start: bytes) -> bool:
        is_protobuf = start[:3:2] == b"\x08\x12" and start[8:9] != b"{"  # IR version, then producer
        return is_protobuf or (bool(start) and path.suffix.lower() == ".onnx")

    @staticmethod
    def read(path: Path, names: Sequence[str] | None) -> OnnxGraph:
        onnx = library("onnx", "An ONNX model", _INSTALL)
        try:
            model = onnx.load(path, format="protobuf")  # with any weights that lie beside it
            graph = model.SerializeToString()
        except Exception as error:  # protobuf's and onnx's errors have no common class
            raise UserError(
                f"{path} is damaged, or is not an ONNX model ({first_line(error)}). Export it again."
            ) from None
        session, about = _open(graph, path), {entry.key: entry.value for entry in model.metadata_props}
        try:
            if [output.name for output in session.get_outputs()] == ["boxes", "scores", "labels"]:
                return OnnxGraph(_own_spec(about), graph)
            samples = any(node.op_type == "GridSample" for node in model.graph.node)
            return OnnxGraph(_yolo_spec(session, about, samples, names, path), graph)
        except (LookupError, RecursionError, SyntaxError, TypeError, ValueError):
            raise UserError(f"{path} lacks the metadata of a detector that tgrd knows. {_CURE}") from None

    @cached_property
    def _session(self) -> Any:
        return _open(bytes(self.graph), "The ONNX graph in this model")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_session"}

    def set_image_size(self, image_size: tuple[int, int]) -> None:
        if self.interface.fixed is None:
            super().set_image_size(image_size)
        elif tuple(image_size) != self.spec.image_size:
            height, width = self.interface.fixed
            note(f"note: the ONNX graph takes only {width} × {height} pixels, so it keeps that size.")

    def find(
        self,
        pictures: Sequence[Picture],
        score_threshold: float = 0.05,
        max_detections: int = 100,
        scale: float = 1.0,
    ) -> list[Prediction]:
        size = self.input_size(scale)
        found = (
            self._own(picture.image, size)
            if self.interface.layout == "tgrd"
            else self._yolo(picture.image, size, score_threshold)
            for picture in pictures
        )
        return [best_of(*pair, score_threshold, max_detections) for pair in zip(found, pictures, strict=True)]

    def _own(self, image: Image.Image, image_size: tuple[int, int]) -> Prediction:
        size = fitted_size(image.size, image_size)
        smoothed = self.interface.smoothed
        pixels = (
            np.asarray(image.resize(size, Image.Resampling.BILINEAR)) if smoothed else resized(image, *size)
        )
        boxes, scores, labels = map(torch.from_numpy, _run(self._session, pixels))
        return Prediction(boxes * torch.tensor(image.size * 2) / torch.tensor(size * 2), scores, labels)

    def _yolo(self, image: Image.Image, image_size: tuple[int, int], threshold: float) -> Prediction:
        layout, stride = self.interface.layout, self.interface.stride
        is_stretched = layout in ("queries", "final_queries")
        if self.interface.fixed:
            height, width = self.interface.fixed
            gain = min(width / image.width, height / image.height)
            across, down = (max(1, round(side * gain)) for side in image.size)
        else:
            across, down = (max(image_size),) * 2 if is_stretched else fitted_size(image.size, image_size)
            width, height = (math.ceil(side / stride) * stride for side in (across, down))
        if is_stretched:
            across, down = width, height
        left, top = (width - across) // 2, (height - down) // 2
        canvas = np.full((height, width, 3), PADDING_GREY, np.uint8)
        canvas[top : top + down, left : left + across] = resized(image, across, down)
        found = _decode(_outputs(self._session, canvas)[0], layout, len(self.classes), threshold)
        fractions = found.boxes
        if not is_stretched:
            fractions = (found.boxes - torch.tensor((left, top) * 2)) / torch.tensor((across, down) * 2)
        return Prediction(fractions * torch.tensor(image.size * 2), found.scores, found.labels)


def _decode(output: Tensor, layout: Layout, classes: int, threshold: float) -> Prediction:
    """Mask coefficients and keypoints, which follow the classes, are passed over."""
    rows = output.T if layout == "columns" else output
    boxes = rows[:, :4] if layout == "final" else box_convert(rows[:, :4], "cxcywh", "xyxy")
    if layout in ("final", "final_queries"):
        scores, labels = rows[:, 4], rows[:, 5].long()
    elif layout == "rows":
        scores, labels = (rows[:, 4:5] * rows[:, 5 : 5 + classes]).max(1)
    else:
        scores, labels = rows[:, 4 : 4 + classes].max(1)
    kept = ((scores > threshold) & (labels < classes)).nonzero()[:, 0]
    if layout in _NMS_IOU:
        kept = kept[scores[kept].argsort(descending=True)[:_NMS_CANDIDATES]]
        kept = kept[batched_nms(boxes[kept], scores[kept], labels[kept], _NMS_IOU[layout])]
    return Prediction(boxes[kept], scores[kept], labels[kept])


def _open(graph: bytes, name: object) -> Any:
    runtime = library("onnxruntime", "An ONNX model", _INSTALL)
    options = runtime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
    try:
        return runtime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
    except Exception as error:  # onnxruntime's errors have no common class
        raise UserError(f"{name} cannot be run by onnxruntime ({first_line(error)}). {_CURE}") from None


def _run(session: Any, pixels: np.ndarray) -> list[np.ndarray]:
    try:
        return session.run(None, {session.get_inputs()[0].name: pixels})
    except Exception as error:
        raise UserError(
            f"The ONNX graph fails on an input of shape {pixels.shape} ({first_line(error)}). "
            "Use the size that it was exported at."
        ) from None


def _outputs(session: Any, canvas: np.ndarray) -> list[Tensor]:
    """For one [H, W, 3] image, which is repeated if the graph takes a fixed number of them."""
    (entry,) = session.get_inputs()
    count = entry.shape[0] if isinstance(entry.shape[0], int) else 1
    planes = canvas.transpose(2, 0, 1)[None].repeat(count, 0) / np.float32(255)
    pixels = np.ascontiguousarray(planes, np.float16 if "float16" in entry.type else np.float32)
    return [torch.from_numpy(np.atleast_2d(output)[0]).float() for output in _run(session, pixels)]


def _own_spec(about: Mapping[str, str]) -> Spec:
    smoothed = json.loads(about["smoothed"]) if "smoothed" in about else about["family"] != "yolo"
    interface = Interface(layout="tgrd", smoothed=smoothed)
    classes, image_size = json.loads(about["classes"]), json.loads(about["image_size"])
    return Spec(
        family="onnx", classes=classes, image_size=image_size, inner=interface.model_dump(mode="json")
    )


def _yolo_spec(
    session: Any, about: Mapping[str, str], samples: bool, names: Sequence[str] | None, path: Path
) -> Spec:
    """`samples` says whether the graph has RT-DETR's deformable attention."""
    inputs, task = session.get_inputs(), about.get("task", "detect")
    if task not in ("detect", "segment", "pose"):
        raise UserError(f"{path} is a model for the task {task!r}. Give one that finds upright boxes.")
    shape = [side if isinstance(side, int) else None for side in inputs[0].shape]
    if len(inputs) > 1 or len(shape) != 4 or shape[1] not in (3, None) or "float" not in inputs[0].type:
        takes = ", ".join(f"{entry.name} {entry.shape}" for entry in inputs)
        raise UserError(f"{path} takes {takes}, and not RGB images as a YOLO does. {_CURE}")
    if "names" in about:
        stored = ast.literal_eval(about["names"])
        stored = {int(key): name for key, name in stored.items()} if isinstance(stored, dict) else stored
        names = [str(stored[index]) for index in range(len(stored))]
    if not names:
        raise UserError(f"{path} does not name its classes. List them in its order, with --names or `names`.")

    fixed = (shape[2], shape[3]) if shape[2] and shape[3] else None
    height, width = fixed or json.loads(about.get("imgsz", "null")) or (_DEFAULT_SIDE, _DEFAULT_SIDE)
    outputs = _outputs(session, np.full((height, width, 3), PADDING_GREY, np.uint8))
    has_more = task != "detect" or (len(outputs) == 2 and outputs[1].ndim == 3)  # the masks' prototypes
    is_detr = about["head"] == "RTDETRDecoder" if "head" in about else samples
    layout = _layout(outputs[0], len(names), has_more, is_detr, min(height, width))
    if layout is None:
        hint = "" if "names" in about else "Check the names. "
        raise UserError(
            f"{path} gives an output of shape {list(outputs[0].shape)} for an image, which is not a YOLO's "
            f"boxes in pixels for {len(names)} classes. {hint}{_CURE}"
        )
    if has_more:
        note(f"note: only the boxes of {path} are used, and not its masks or keypoints.")
    interface = Interface(layout=layout, fixed=fixed, stride=int(about.get("stride", _DEFAULT_STRIDE)))
    return Spec(
        family="onnx",
        classes=tuple(names),
        image_size=(min(height, width), max(height, width)),
        inner=interface.model_dump(mode="json"),
    )


def _layout(output: Tensor, classes: int, has_more: bool, is_detr: bool, side: int) -> Layout | None:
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
