"""A model from a checkpoint of Ultralytics' trainer, or of the YOLOv5 repository's."""

from pathlib import Path
from typing import Any

from tgrd.config.architecture import Architecture
from tgrd.detectors.base import Spec, Teacher
from tgrd.detectors.teachers.nms_free import NmsFree
from tgrd.detectors.yolo.checkpoint import has_anchors, pickled_network, read_yolo, whole
from tgrd.detectors.yolo.detector import Yolo
from tgrd.detectors.yolo.restoring import restore
from tgrd.importing.from_yolov5 import from_yolov5


def from_ultralytics(content: Any, path: Path) -> Teacher:
    """Return the model in fp32. It is a `Yolo`, with every layer trainable, if our loop can train it."""
    network = pickled_network(content)
    with whole(path):
        is_classic = has_anchors(network)
    if is_classic:
        return from_yolov5(content, path)
    source = read_yolo(content, path)
    spec = Spec(
        family="yolo" if source.blueprint.is_trainable else "nms_free",
        classes=source.names,
        architecture=Architecture(backbone=source.backbone, norm="batch", frozen_stride=0),
        image_size=(source.longer_side, source.longer_side),
    )
    if source.blueprint.is_trainable:
        return restore(source, lambda stored: Yolo(spec.model_copy(update={"yolo": stored})))
    return restore(source, lambda stored: NmsFree(spec.model_copy(update={"inner": stored})))
