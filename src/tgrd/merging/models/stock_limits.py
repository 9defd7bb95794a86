"""What stock Ultralytics cannot give of a merged model, as far as its networks alone tell."""

import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import cast

from tgrd.common.errors import listed
from tgrd.detectors.base import Teacher
from tgrd.detectors.extras import EXTRAS, Task
from tgrd.detectors.yolo.detector import Yolo
from tgrd.detectors.yolo.tasks import is_yolo26
from tgrd.merging.models.grafted import heads_of, named_heads, trunk_of
from tgrd.merging.models.joined import parts_of
from tgrd.merging.models.stock_head import keeps_extras, leader

_NAMED = 5  # classes in a sentence
ONNX_ADVICE = (
    "An ONNX file has room for each model's own size and outputs. This command writes one, and compares it "
    "with the model:"
)


@dataclass(frozen=True)
class Limit:
    classes: tuple[str, ...]
    effect: str  # completes "In Ultralytics, these classes …"

    def sentence(self) -> str:
        return f"In stock Ultralytics, the detections of {listed(self.classes, _NAMED)} {self.effect}."


def onnx_command(model: Path) -> str:
    return f"tgrd export {shlex.quote(str(model))} --format onnx"


def stock_task(model: Teacher) -> Task:
    return leader(_yolos(model)).task


def least_release(model: Teacher) -> str:
    """Return the oldest Ultralytics that runs the model's stock form as it should."""
    if isinstance(model, Yolo) and not model.spec.dropped:  # it keeps its own head
        return "8.4" if model.has_one_to_one or model.head.reg_max == 1 else "8.3"
    has_radians = any(yolo.task == "obb" and is_yolo26(yolo.head) for yolo in _yolos(model))
    return "8.4" if has_radians and stock_task(model) == "obb" else "8.3"


def stock_limits(model: Teacher) -> list[Limit]:
    """Return each way in which the stock form of a model made of YOLOs differs from the model."""
    first, size = leader(_yolos(model)), max(model.spec.image_size)
    multiple = max(yolo.multiple for yolo in _yolos(model))
    found: dict[str, list[str]] = {}
    for part, names in parts_of(model):
        shared = []
        if (own := max(part.spec.image_size)) != size:
            shared.append(f"are made at {size} px, and not at their model's {own} px")
        elif getattr(trunk_of(part), "multiple", multiple) != multiple:
            shared.append(f"are made on images padded to a multiple of {multiple}, for a P6 model")
        for head, given in named_heads(part, names):
            for effect in [*shared, *_of_head(cast(Yolo, head), first)]:
                found.setdefault(effect, []).extend(name for name in given if name is not None)
    return [Limit(tuple(dict.fromkeys(names)), effect) for effect, names in found.items() if names]


def _of_head(yolo: Yolo, first: Yolo) -> list[str]:
    effects = []
    if not keeps_extras(yolo, first):
        cause = f"has room only for {EXTRAS[first.task]}"
        if yolo.task == first.task:
            cause = "takes the shape of its keypoints from an earlier model"
        worse = ", which leaves a turned object's box wrong" if yolo.task == "obb" else ""
        effects.append(f"lose their {EXTRAS[yolo.task]}{worse}, since the file {cause}")
    if first.task == "obb" != yolo.task:
        effects.append("pass through the NMS for oriented boxes, which keeps other boxes")
    return effects


def _yolos(model: Teacher) -> list[Yolo]:
    return [head for head in heads_of(model) if isinstance(head, Yolo)]
