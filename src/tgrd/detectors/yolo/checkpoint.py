"""The parts of an Ultralytics checkpoint that rebuild its detector."""

import math
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from tgrd.common.errors import UserError
from tgrd.data.batch import PAD_MULTIPLE
from tgrd.detectors.parts.pickles import OTHER_WAYS, fields, plain, submodules, tensors
from tgrd.detectors.yolo.blueprint import TRAINING_ONLY, Blueprint, checked

_NO_BOXES = "which gives no boxes. Give a detection, segmentation, pose or oriented-box model."
_OTHER_TASKS = {
    "Classif": f"a classification model, {_NO_BOXES}",
    "Semantic": f"a semantic segmentation model, {_NO_BOXES}",
    "Depth": f"a depth model, {_NO_BOXES}",
    "World": f"an open-vocabulary model, whose classes depend on its prompts. {OTHER_WAYS}",
    "YOLOE": f"an open-vocabulary model, whose classes depend on its prompts. {OTHER_WAYS}",
}


@dataclass(frozen=True)
class YoloCheckpoint:
    path: Path
    blueprint: Blueprint  # from the table; `restoring.restore` adds what only the layers tell
    modules: dict[str, Any]  # pickled, by name, without those that prediction does not run
    weights: dict[str, Tensor]
    names: tuple[str, ...]
    longer_side: int  # of the images that it was trained on
    backbone: str  # such as yolo11n; only a label, since the blueprint is what gets built


def pickled_network(content: Any) -> Any:
    """Return the network that Ultralytics or YOLOv5 would load from a file's content, if it holds one."""
    network = content
    if isinstance(content, dict):
        network = content.get("model") if content.get("ema") is None else content["ema"]
    network = fields(network).get("_modules", {}).get("student_model", network)
    return network if "yaml" in fields(network) else None


def pickled_layers(network: Any) -> list[Any]:
    """Return the layers in the table's order, the head last."""
    return list(fields(fields(network)["_modules"]["model"])["_modules"].values())


def has_anchors(network: Any) -> bool:
    """Say whether its head is of the kind that the YOLOv5 repository trains."""
    return "anchors" in fields(pickled_layers(network)[-1]).get("_buffers", {})


def class_names(network: Any, count: int) -> tuple[str, ...]:
    names = plain(fields(network)["names"])
    names = {int(key): name for key, name in names.items()} if isinstance(names, dict) else names
    return tuple(str(names[index]) for index in range(count))


def checksums(network: Any) -> dict[str, int]:
    """Return a checksum for each weight of a pickled or live network. Saving in fp16 keeps them."""
    return {
        name: zlib.crc32(tensor.half().contiguous().numpy().tobytes())
        for name, tensor in tensors(network).items()
        if tensor.is_floating_point()
    }


def trained_side(content: Any, network: Any) -> int:
    """Return the longer side that it was trained at, or else 640, rounded up to its stride."""
    settings = plain(content.get("train_args") or content.get("opt")) if isinstance(content, dict) else None
    size = (settings or {}).get("imgsz") or 640
    stride = int(max(PAD_MULTIPLE, *fields(network).get("stride", [0])))
    return math.ceil(int(max(size) if isinstance(size, list) else size) / stride) * stride


def require_rgb_detector(network: Any, path: Path) -> None:
    for word, what in _OTHER_TASKS.items():
        if word in type(network).__name__ + type(pickled_layers(network)[-1]).__name__:
            raise UserError(f"{path} is {what}")
    first = next(weight for weight in tensors(network).values() if weight.dim() == 4)
    if first.shape[1] != (12 if type(pickled_layers(network)[0]).__name__ == "Focus" else 3):
        raise UserError(f"{path} does not take three channels. Give a model that was trained on RGB images.")


@contextmanager
def whole(path: Path) -> Iterator[None]:
    """Turn a missing or mistyped part of a pickled network, met in the block, into a user's error."""
    try:
        yield
    except (AttributeError, LookupError, RecursionError, StopIteration, TypeError, ValueError) as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise UserError(
            f"{path} lacks parts of a YOLO detector ({cause}). Give a .pt that its trainer wrote."
        ) from None


def read_yolo(content: Any, path: Path) -> YoloCheckpoint:
    with whole(path):
        network = pickled_network(content)
        if network is None or has_anchors(network):
            raise UserError(
                f"{path} is not a checkpoint of Ultralytics 8. Give a .pt that its trainer wrote."
            )
        require_rgb_detector(network, path)
        return _read(network, trained_side(content, network), path)


def _read(network: Any, side: int, path: Path) -> YoloCheckpoint:
    table, head = plain(fields(network)["yaml"]), f"model.{len(pickled_layers(network)) - 1}"
    if shape := fields(pickled_layers(network)[-1]).get("kpt_shape"):  # the table may hold only its name
        table["head"][-1][3] = ["nc", plain(shape)]
    if table["backbone"][0][2] == "Silence":  # YOLOv9e's first layer, until 8.2
        table["backbone"][0][2] = "nn.Identity"
    is_rt_detr = checked({"table": table}, path).is_rt_detr
    weights = tensors(network)
    is_fused = not any(name.endswith(".bn.weight") for name in weights)
    has_many = is_rt_detr or f"{head}.cv3.0.2.weight" in weights
    # Fusing has left different heads in different releases. Today it leaves the one that predicts.
    prefix = "one2one_" if not has_many else "" if is_fused else "(one2one_)?"
    idle = rf"|{head}\.((?!{prefix}cv[234]|dfl|proto)|{'|'.join(TRAINING_ONLY)})"
    unused = re.compile(r"(?!model\.)" + ("" if is_rt_detr else idle))
    modules = {name: module for name, module in submodules(network) if not unused.match(name)}
    weights = {name: weight for name, weight in weights.items() if not unused.match(name)}
    last = "enc_score_head" if is_rt_detr else "cv3.0.2" if has_many else "one2one_cv3.0.2"
    count, width = weights[f"{head}.{last}.weight"].shape[:2]
    # Releases differ in whether the first convolution of SPPF has an activation.
    linear = [
        f"{name}.cv1"
        for name, module in modules.items()
        if type(module).__name__ == "SPPF" and type(modules[f"{name}.cv1.act"]).__name__ == "Identity"
    ]
    blueprint = {"table": table, "class_width": None if is_rt_detr else width, "linear": linear}
    if is_fused:
        blueprint["fused"] = "one-to-many" if has_many else "one-to-one"
    return YoloCheckpoint(
        path,
        checked(blueprint, path),
        modules,
        weights,
        class_names(network, count),
        side,
        Path(str(table.get("yaml_file", "yolo")).replace("\\", "/")).stem,
    )
