"""A teacher from a checkpoint of the YOLOv5 repository.

The network is read from the pickled layers themselves. Their table is not needed, and its meaning has
changed between releases.
"""

from pathlib import Path
from typing import Any

from tgrd.common.errors import UserError
from tgrd.config.architecture import Architecture
from tgrd.detectors.base import Spec
from tgrd.detectors.parts.layers import describe
from tgrd.detectors.parts.pickles import OTHER_WAYS, fields, tensors
from tgrd.detectors.teachers.yolov5 import YoloV5
from tgrd.detectors.teachers.yolov5_blocks import BLOCKS
from tgrd.detectors.yolo.checkpoint import (
    class_names,
    pickled_layers,
    pickled_network,
    require_rgb_detector,
    trained_side,
    whole,
)


def from_yolov5(content: Any, path: Path) -> YoloV5:
    network = pickled_network(content)
    try:
        with whole(path):
            require_rgb_detector(network, path)
            *body, head = pickled_layers(network)
            if type(head).__name__ not in ("Detect", "Segment"):
                raise _unknown(head, path)
            side, known = trained_side(content, network), fields(head)
            outputs = known["_modules"]["m"]
            anchors = tensors(head)["anchors"].float() * known["stride"].float().view(-1, 1, 1)
            plan = {
                "layers": [_block(layer, path) for layer in body],
                "sources": [fields(layer)["f"] for layer in (*body, head)],
                "outputs": [describe(layer) for layer in fields(outputs)["_modules"].values()],
                "strides": known["stride"].tolist(),
                "anchors": anchors.tolist(),
            }
            if prototypes := known["_modules"].get("proto"):
                plan["prototypes"] = _block(prototypes, path)
            spec = Spec(
                family="yolov5",
                classes=class_names(network, known["nc"]),
                architecture=Architecture(backbone="yolov5"),
                image_size=(side, side),
                inner=plan,
            )
            teacher = YoloV5(spec)
            for ours, theirs in zip((*teacher.layers, teacher.outputs), (*body, outputs), strict=True):
                ours.load_state_dict(tensors(theirs))
            if prototypes:
                teacher.prototypes.load_state_dict(tensors(prototypes))
    except RuntimeError:
        raise UserError(f"{path}: its weights do not fit its own layers. {OTHER_WAYS}") from None
    return teacher


def _block(module: Any, path: Path) -> Any:
    kind, known = type(module).__name__, fields(module)
    if layer := describe(module):
        return layer
    if kind not in BLOCKS:
        raise _unknown(module, path)
    parts = {name: _block(part, path) for name, part in known["_modules"].items()}
    return {"kind": kind, "parts": parts, "add": bool(known.get("add"))}


def _unknown(module: Any, path: Path) -> UserError:
    return UserError(
        f"{path} has the layer {type(module).__name__!r}, as YOLOv7 and altered YOLOv5 models do, and only "
        f"YOLOv5's convolutional layers are read. {OTHER_WAYS}"
    )
