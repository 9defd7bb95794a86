"""From a spec to a detector of its family."""

from collections.abc import Callable

from tgrd.detectors.base import Detector, Spec
from tgrd.detectors.faster_rcnn.detector import FasterRCNN
from tgrd.detectors.fcos import FCOS
from tgrd.detectors.gfl import GFL
from tgrd.detectors.retinanet import RetinaNet

_FAMILIES: dict[str, Callable[[Spec], Detector]] = {
    "retinanet": RetinaNet,
    "fcos": FCOS,
    "faster_rcnn": FasterRCNN,
    "gfl": GFL,
}


def build(spec: Spec) -> Detector:
    """A detector in training mode, initialised from torch's global generator. Nothing is downloaded."""
    if spec.family == "yolo":
        from tgrd.detectors.yolo.detector import Yolo

        return Yolo(spec)
    return _FAMILIES[spec.family](spec)
