"""A YOLO, or a join or graft of YOLOs, as a checkpoint that stock `ultralytics.YOLO(path)` loads."""

import copy
import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from tgrd.common.errors import UserError
from tgrd.common.files import atomic
from tgrd.detectors.base import Teacher
from tgrd.detectors.model_file import header_of
from tgrd.detectors.yolo.blueprint import build_network, checked
from tgrd.detectors.yolo.checkpoint import checksums
from tgrd.detectors.yolo.detector import Yolo
from tgrd.merging.models.grafted import heads_of
from tgrd.merging.models.joined import Joined
from tgrd.merging.models.stock_limits import stock_task
from tgrd.merging.models.stock_network import stock_network

_WIDEST = 100  # stock widens the class branch with the class count, up to this


def fits_ultralytics(model: Teacher) -> bool:
    return all(isinstance(head, Yolo) for head in heads_of(model))


def write_ultralytics(model: Teacher, path: Path) -> None:
    """Write the checkpoint. Weights stay fp32, so that the file predicts what the model does here."""
    if not fits_ultralytics(model):
        others = ", ".join(sorted({head.spec.family for head in heads_of(model)} - {"yolo"}))
        raise UserError(f"Ultralytics runs only YOLO models, and this is {others}. Use --format onnx.")
    if path.suffix != ".pt":
        raise UserError(f"Ultralytics would not load {path}. Give --out a name that ends in .pt.")
    task, size = stock_task(model), max(model.spec.image_size)
    model = copy.deepcopy(model).to("cpu", memory_format=torch.contiguous_format)  # type: ignore[call-overload]
    checkpoint: dict[str, Any] = {}
    with torch.random.fork_rng(devices=[]):
        if isinstance(model, Yolo) and not model.spec.dropped:
            network = _for_fine_tuning(model)
            network.yaml["yaml_file"] = f"{model.spec.architecture.backbone}.yaml"
        else:
            # For further merges. The tensors are the network's own, and are stored once.
            checkpoint["tgrd"] = {"header": json.dumps(header_of(model)), "weights": dict(model.state_dict())}
            network = stock_network(Joined.of([model], model.classes))
            network.yaml["yaml_file"] = "merged.yaml"
            checkpoint["tgrd"]["checksums"] = checksums(network)
    network.names = dict(enumerate(model.classes))
    network.args = {"task": task, "imgsz": size}
    checkpoint |= {
        "model": network.eval().requires_grad_(False),
        "train_args": network.args,
        "epoch": -1,
        "version": version("ultralytics"),
        "license": "AGPL-3.0 (https://ultralytics.com/license)",
    }
    with atomic(path) as scratch, scratch.open("wb") as file:
        torch.save(checkpoint, file)


@torch.no_grad()
def _for_fine_tuning(yolo: Yolo) -> Any:
    """Return its network, with the class branch as wide as stock builds it for this many classes.

    Ultralytics 8.3 fine-tunes only those weights whose shapes fit its own. Nothing reads the added channels.
    """
    blueprint = checked(yolo.spec.yolo, "model file")
    width = yolo.head.cv3[0][-1].in_channels
    if width >= min(len(yolo.classes), _WIDEST) or any("cv3." in name for name in blueprint.layers):
        return yolo.network
    torch.default_generator.manual_seed(0)
    network = build_network(blueprint.model_copy(update={"class_width": None}), yolo.classes)
    ours = yolo.network.state_dict()
    for name, wide in network.state_dict().items():
        if wide.dim() == 4:
            wide[: len(ours[name])] = 0
        wide[tuple(map(slice, ours[name].shape))] = ours[name]
    return network
