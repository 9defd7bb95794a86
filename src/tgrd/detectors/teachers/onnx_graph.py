"""A detector in an ONNX file, run by onnxruntime on the CPU."""

from __future__ import annotations

import ast
import copy
import json
import math
import tempfile
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from tgrd.common.errors import UserError
from tgrd.common.files import read_json
from tgrd.common.progress import note
from tgrd.data.loading import fitted_size
from tgrd.detectors.base import Picture, Prediction, Spec
from tgrd.detectors.teachers.foreign import Foreign, Stored, best_of, first_line, library
from tgrd.detectors.teachers.onnx_layouts import DEFAULT_STRIDE, Interface, decode, layout_of
from tgrd.detectors.yolo import tasks
from tgrd.detectors.yolo.letterbox import PADDING_GREY, resized

_DEFAULT_SIDE = 640
_INSTALL = "onnx onnxruntime"
_CURE = (
    "Give an export of Ultralytics, YOLOv5 or tgrd. For any other detector, give its predictions as a "
    "COCO results file."
)


class OnnxGraph(Foreign):
    """Images are scaled and padded as the library that exported the graph does it."""

    def __init__(self, spec: Spec, graph: bytes = b"") -> None:
        super().__init__(spec)
        self.interface = Interface.model_validate(spec.inner)
        self.graph, self.task = Stored(graph), self.interface.task
        self._was_full = False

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
        session, about = open_session(graph, path), {entry.key: entry.value for entry in model.metadata_props}
        try:
            outputs = [output.name for output in session.get_outputs()]
            if outputs[:3] == ["boxes", "scores", "labels"]:
                return OnnxGraph(_own_spec(about), graph)
            samples = any(node.op_type == "GridSample" for node in model.graph.node)
            return OnnxGraph(_yolo_spec(session, about, samples, names, path), graph)
        except (LookupError, RuntimeError, SyntaxError, TypeError, ValueError):
            raise UserError(f"{path} lacks the metadata of a detector that tgrd knows. {_CURE}") from None

    @cached_property
    def _session(self) -> Any:
        return open_session(bytes(self.graph), "The ONNX graph in this model")

    @property
    def scales_itself(self) -> bool:
        """Whether this is a graph of tgrd's that takes an image at its own size."""
        return self._session.get_modelmeta().custom_metadata_map.get("scales_itself") == "true"

    @property
    def unread(self) -> tuple[str, ...]:
        further = self._session.get_outputs()[3:] if self.interface.layout == "tgrd" else []
        return tuple(output.name.replace("_", " ") for output in further)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_session"}

    def set_image_size(self, image_size: tuple[int, int]) -> None:
        if tuple(image_size) == self.spec.image_size:
            return
        if self.interface.fixed:
            height, width = self.interface.fixed
            note(f"note: the ONNX graph takes only {width} × {height} pixels, so it keeps that size.")
        elif self.scales_itself:
            note("note: the ONNX graph scales the image for each of its networks, so they keep their sizes.")
        else:
            super().set_image_size(image_size)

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
        best = [best_of(*pair, score_threshold, max_detections) for pair in zip(found, pictures, strict=True)]
        if self.interface.layout == "tgrd":
            self._note_a_full_output(best, max_detections)
        return best

    def _note_a_full_output(self, found: Sequence[Prediction], asked: int) -> None:
        """Say, once, that the graph's own limit gave an image fewer detections than were asked for."""
        limit = int(self._session.get_modelmeta().custom_metadata_map.get("max_detections", 100))
        if asked > limit and not self._was_full and any(len(own.scores) >= limit for own in found):
            self._was_full = True
            note(
                f"warning: the ONNX graph gives at most {limit:,} detections, and an image reached that. For "
                "more, export it again with --max-detections."
            )

    def _own(self, image: Image.Image, image_size: tuple[int, int]) -> Prediction:
        size = image.size if self.scales_itself else fitted_size(image.size, image_size)
        smoothed = self.interface.smoothed
        pixels = (
            np.asarray(image.resize(size, Image.Resampling.BILINEAR)) if smoothed else resized(image, *size)
        )
        boxes, scores, labels = map(torch.from_numpy, run_session(self._session, pixels)[:3])
        return Prediction(boxes * torch.tensor(image.size * 2) / torch.tensor(size * 2), scores, labels)

    def _yolo(self, image: Image.Image, image_size: tuple[int, int], threshold: float) -> Prediction:
        is_stretched, stride = self.interface.is_stretched, self.interface.stride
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
        output, *more = _outputs(self._session, canvas)
        found, values = decode(output, self.interface, len(self.classes), threshold)
        sides, corner, whole = np.array([across, down]), np.array([left, top]), np.array(image.size)
        fractions = found.boxes
        if not is_stretched:
            fractions = (found.boxes - torch.tensor((left, top) * 2)) / torch.tensor((across, down) * 2)
        extras = None
        if self.task != "detect":
            cell = width / more[0].shape[-1] if self.task == "segment" else 0
            extras = tasks.extras_of(self.task, values, lambda: more[0], cell)
            extras = tuple(extra.moved(sides / whole, corner, whole) for extra in extras)
        return Prediction(fractions * torch.tensor(image.size * 2), found.scores, found.labels, extras)

    def flops(self) -> int:
        """Count the convolutions and matrix products, from the shapes that a profiled run records."""
        with tempfile.TemporaryDirectory() as folder:
            twin = copy.copy(self)
            twin._session = open_session(
                bytes(self.graph), "The ONNX graph in this model", profile_in=Path(folder)
            )
            twin.find([self.grey_picture()], 1.0)
            events = read_json(Path(twin._session.end_profiling()))
        return sum(
            _flops_of(event["args"]) for event in events if "output_type_shape" in event.get("args", {})
        )


def _flops_of(node: Mapping[str, Any]) -> int:
    """Return two operations for each product, as torch counts them."""
    kind = node["op_name"].removeprefix("QLinear").removeprefix("Fused").removesuffix("Integer")
    if kind not in ("Conv", "ConvTranspose", "MatMul", "Gemm"):
        return 0
    inputs, (output, *_) = ([*map(_shape_of, node[key])] for key in ("input_type_shape", "output_type_shape"))
    if kind.startswith("Conv"):
        weights = inputs[3 if node["op_name"] == "QLinearConv" else 1]
        return 2 * math.prod(inputs[0] if kind == "ConvTranspose" else output) * math.prod(weights[1:])
    return 2 * math.prod(output) * inputs[0][-1]


def _shape_of(entry: Mapping[str, list[int]]) -> list[int]:
    return next(iter(entry.values()))


def open_session(graph: bytes, name: object, cure: str = _CURE, profile_in: Path | None = None) -> Any:
    """Load a graph in onnxruntime. With `profile_in`, it runs as written and records each node there."""
    runtime = library("onnxruntime", "An ONNX model", _INSTALL)
    options = runtime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
    if profile_in:
        options.enable_profiling, options.profile_file_prefix = True, str(profile_in / "profile")
        options.graph_optimization_level = runtime.GraphOptimizationLevel.ORT_DISABLE_ALL
        options.add_session_config_entry("session.disable_prepacking", "1")  # it hides the weights' shapes
    try:
        return runtime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
    except Exception as error:  # onnxruntime's errors have no common class
        raise UserError(f"{name} cannot be run by onnxruntime ({first_line(error)}). {cure}") from None


def run_session(session: Any, pixels: np.ndarray) -> list[np.ndarray]:
    """Return every output of a graph that has one input."""
    try:
        return session.run(None, {session.get_inputs()[0].name: pixels})
    except Exception as error:
        raise UserError(
            f"The ONNX graph fails on an input of shape {pixels.shape} ({first_line(error)}). "
            "Use the size that it was exported at."
        ) from None


def _outputs(session: Any, canvas: np.ndarray) -> list[Tensor]:
    """Run the graph on one [H, W, 3] image, which is repeated if the graph takes a fixed number of them."""
    (entry,) = session.get_inputs()
    count = entry.shape[0] if isinstance(entry.shape[0], int) else 1
    planes = canvas.transpose(2, 0, 1)[None].repeat(count, 0) / np.float32(255)
    pixels = np.ascontiguousarray(planes, np.float16 if "float16" in entry.type else np.float32)
    return [torch.from_numpy(np.atleast_2d(output)[0]).float() for output in run_session(session, pixels)]


def _own_spec(about: Mapping[str, str]) -> Spec:
    smoothed = json.loads(about["smoothed"]) if "smoothed" in about else about["family"] != "yolo"
    interface = Interface(layout="tgrd", smoothed=smoothed)
    classes, image_size = json.loads(about["classes"]), json.loads(about["image_size"])
    return Spec(family="onnx", classes=classes, image_size=image_size, inner=interface.stored())


def _yolo_spec(
    session: Any, about: Mapping[str, str], samples: bool, names: Sequence[str] | None, path: Path
) -> Spec:
    """`samples` says whether the graph has RT-DETR's deformable attention."""
    task: Any
    inputs, task = session.get_inputs(), about.get("task", "detect")
    if task not in ("detect", "segment", "pose", "obb"):
        raise UserError(f"{path} is a model for the task {task!r}. Give one that finds boxes.")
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
    if len(outputs) == 2 and outputs[1].ndim == 3:  # the masks' prototypes
        task = "segment"
    is_detr = about["head"] == "RTDETRDecoder" if "head" in about else samples
    layout = layout_of(outputs[0], len(names), task != "detect", is_detr, min(height, width))
    if layout is None:
        hint = "" if "names" in about else "Check the names. "
        raise UserError(
            f"{path} gives an output of shape {list(outputs[0].shape)} for an image, which is not a YOLO's "
            f"boxes in pixels for {len(names)} classes. {hint}{_CURE}"
        )
    stride = about.get("stride", DEFAULT_STRIDE)
    _, point_values = json.loads(about.get("kpt_shape", "[0, 3]"))
    interface = Interface(
        layout=layout, fixed=fixed, stride=int(stride), task=task, point_values=point_values
    )
    _, values = decode(outputs[0], interface, len(names), threshold=1.0)
    if task == "segment" and values.shape[1] != len(outputs[1]):
        raise UserError(
            f"{path} has other mask coefficients than {len(names)} classes leave. Check the names."
        )
    return Spec(
        family="onnx",
        classes=tuple(names),
        image_size=(min(height, width), max(height, width)),
        inner=interface.stored(),
    )
