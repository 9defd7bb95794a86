"""The parts of an Ultralytics checkpoint that rebuild its detector."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from tgrd.common.errors import UserError
from tgrd.detectors.parts.pickles import fields, submodules, tensors
from tgrd.detectors.yolo.blueprint import Blueprint, checked

_OTHER_TASKS = {
    "Seg": "a segmentation",
    "Pose": "a pose",
    "Classif": "a classification",
    "OBB": "an oriented-box",
    "Depth": "a depth",
    "RTDETR": "an RT-DETR",
    "World": "an open-vocabulary",
    "YOLOE": "an open-vocabulary",
}


@dataclass(frozen=True)
class YoloCheckpoint:
    blueprint: Blueprint
    weights: dict[str, Tensor]
    names: tuple[str, ...]
    longer_side: int  # of the images that it was trained on
    backbone: str  # such as yolo11n; only a label, since the blueprint is what gets built


def pickled_network(content: Any) -> Any:
    """The network that Ultralytics would load from a file's content, or None if it holds none."""
    network = content.get("ema") or content.get("model") if isinstance(content, dict) else content
    network = fields(network).get("_modules", {}).get("student_model", network)
    return network if "yaml" in fields(network) else None


def read_yolo(content: Any, path: Path) -> YoloCheckpoint:
    network = pickled_network(content)
    if network is None:
        raise UserError(f"{path} is not an Ultralytics checkpoint. Give a .pt that its trainer wrote.")
    try:
        return _read(network, content.get("train_args") if isinstance(content, dict) else None, path)
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise UserError(
            f"{path} lacks parts of an Ultralytics detector ({error!r}). Give a .pt that its trainer wrote."
        ) from None


def _read(network: Any, settings: dict[str, Any] | None, path: Path) -> YoloCheckpoint:
    kinds = {name: type(module).__name__ for name, module in submodules(network)}
    head = f"model.{len(fields(fields(network)['_modules']['model'])['_modules']) - 1}"
    for word, task in _OTHER_TASKS.items():
        if word in kinds[""] + kinds[head]:
            raise UserError(f"{path} is {task} model. Give a YOLO detection model (task=detect).")
    table, weights = fields(network)["yaml"], tensors(network)
    checked({"table": table}, path)
    if "model.0.bn.weight" not in weights:
        raise UserError(
            f"{path} was fused for inference and cannot be trained. Give the trainer's best.pt or last.pt."
        )
    if weights["model.0.conv.weight"].shape[1] != 3:
        raise UserError(f"{path} does not take three channels. Give a model that was trained on RGB images.")
    count, width = weights[f"{head}.cv3.0.2.weight"].shape[:2]
    # Releases differ in whether the first convolution of SPPF has an activation.
    linear = [
        f"{name}.cv1"
        for name, kind in kinds.items()
        if kind == "SPPF" and kinds[f"{name}.cv1.act"] == "Identity"
    ]
    names = fields(network)["names"]
    names = {int(key): name for key, name in names.items()} if isinstance(names, dict) else names
    size = (settings or {}).get("imgsz", 640)
    return YoloCheckpoint(
        checked({"table": table, "class_width": width, "linear": linear}, path),
        weights,
        tuple(str(names[index]) for index in range(count)),
        int(max(size) if isinstance(size, list | tuple) else size),
        Path(str(table.get("yaml_file", "yolo")).replace("\\", "/")).stem,
    )
