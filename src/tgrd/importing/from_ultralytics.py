"""A YOLO from a checkpoint of Ultralytics' trainer."""

from pathlib import Path
from typing import Any

from tgrd.config.architecture import Architecture
from tgrd.detectors.base import Spec
from tgrd.detectors.yolo.checkpoint import read_yolo
from tgrd.detectors.yolo.detector import Yolo


def from_ultralytics(content: Any, path: Path) -> Yolo:
    """In fp32, with every layer trainable, as Ultralytics would fine-tune it."""
    source = read_yolo(content, path)
    spec = Spec(
        family="yolo",
        classes=source.names,
        architecture=Architecture(backbone=source.backbone, norm="batch", frozen_stride=0),
        image_size=(source.longer_side, source.longer_side),
        yolo=source.blueprint.model_dump(),
    )
    detector = Yolo(spec)
    detector.load_weights(source.weights, path)
    return detector
