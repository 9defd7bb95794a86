"""A YOLO, or a join or graft of YOLOs, as a checkpoint that stock `ultralytics.YOLO(path)` loads."""

import copy
import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from tgrd.common.errors import UserError
from tgrd.common.files import atomic
from tgrd.common.progress import note
from tgrd.detectors.base import Teacher
from tgrd.detectors.model_file import header_of
from tgrd.detectors.yolo.detector import Yolo
from tgrd.merging.models.joined import Joined, parts_of
from tgrd.merging.models.stock_network import heads_of, stock_network


def fits_ultralytics(model: Teacher) -> bool:
    return all(isinstance(head, Yolo) for head in heads_of(model))


def write_ultralytics(model: Teacher, path: Path) -> None:
    """Weights stay fp32, so that the file predicts what the model does here."""
    if not fits_ultralytics(model):
        others = ", ".join(sorted({head.spec.family for head in heads_of(model)} - {"yolo"}))
        raise UserError(f"Ultralytics runs only YOLO models, and this is {others}. Use --format onnx.")
    if path.suffix != ".pt":
        raise UserError(f"Ultralytics would not load {path}. Give --out a name that ends in .pt.")
    size = max(model.spec.image_size)
    if any(max(part.spec.image_size) != size for part, _ in parts_of(model)):
        note(f"note: Ultralytics runs all of {path} at one size, {size} px. ONNX keeps each network's own.")
    model = copy.deepcopy(model).to("cpu", memory_format=torch.contiguous_format)  # type: ignore[call-overload]
    checkpoint: dict[str, Any] = {}
    if isinstance(model, Joined):
        # For further merges. The tensors are the network's own, and are stored once.
        checkpoint["tgrd"] = {"header": json.dumps(header_of(model)), "weights": dict(model.state_dict())}
        with torch.random.fork_rng(devices=[]):
            network = stock_network(model)
        network.yaml["yaml_file"] = "merged.yaml"
    else:
        network = model.network
        network.yaml["yaml_file"] = f"{model.spec.architecture.backbone}.yaml"
    network.names = dict(enumerate(model.classes))
    network.args = {"task": "detect", "imgsz": size}
    checkpoint |= {
        "model": network.eval().requires_grad_(False),
        "train_args": network.args,
        "epoch": -1,
        "version": version("ultralytics"),
        "license": "AGPL-3.0 (https://ultralytics.com/license)",
    }
    with atomic(path) as scratch, scratch.open("wb") as file:
        torch.save(checkpoint, file)
