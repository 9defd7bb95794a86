"""From a spec to a model of its family."""

import importlib
from typing import Any

from tgrd.common.errors import UserError
from tgrd.detectors.base import Detector, Spec, Teacher

# Each family's module and class, imported on first use: some need an optional library.
FORMATS = {  # teachers with a file format of their own: see `teachers.foreign`
    "hf": ".teachers.hugging_face.HuggingFace",
    "onnx": ".teachers.onnx_graph.OnnxGraph",
    "results": ".teachers.results_file.ResultsFile",
}
FAMILIES = {
    **FORMATS,
    "retinanet": ".retinanet.RetinaNet",
    "fcos": ".fcos.FCOS",
    "faster_rcnn": ".faster_rcnn.detector.FasterRCNN",
    "gfl": ".gfl.GFL",
    "yolo": ".yolo.detector.Yolo",
    "yolov5": ".teachers.yolov5.YoloV5",
    "nms_free": ".teachers.nms_free.NmsFree",
    # A merge's models are known only by name here, so that no training depends on the merge's code.
    "joined": "tgrd.merging.models.joined.Joined",
    "grafted": "tgrd.merging.models.grafted.Grafted",
}


def build_teacher(spec: Spec) -> Teacher:
    """Return a model in training mode, drawn from torch's global generator. Nothing is downloaded."""
    if spec.family not in FAMILIES:
        raise UserError(f"This tgrd has no model family {spec.family!r}. If a newer one wrote it, upgrade.")
    return family_class(spec.family)(spec)


def family_class(family: str) -> Any:
    module, _, name = FAMILIES[family].rpartition(".")
    return getattr(importlib.import_module(module, __package__), name)


def build(spec: Spec) -> Detector:
    return require_detector(build_teacher(spec), f"A {spec.family} model")


def require_detector(model: Teacher, name: object) -> Detector:
    if not isinstance(model, Detector):
        raise UserError(
            f"{name} gives only boxes, and this needs a detector's features and layers, as training a model "
            "and the paper's stages do. It can teach in `tgrd merge` and in the label stage, and run in "
            "`tgrd predict`."
        )
    return model
