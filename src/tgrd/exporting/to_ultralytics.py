"""A YOLO as a checkpoint that stock `ultralytics.YOLO(path)` loads."""

import copy
from importlib.metadata import version
from pathlib import Path

import torch

from tgrd.common.errors import UserError
from tgrd.common.files import atomic
from tgrd.detectors.base import Detector
from tgrd.detectors.yolo.detector import Yolo


def write_ultralytics(detector: Detector, path: Path) -> None:
    """Weights stay fp32, so that the file predicts what the model does here."""
    if not isinstance(detector, Yolo):
        raise UserError(
            f"Ultralytics runs only YOLO models, and this is {detector.spec.family}. Use --format onnx."
        )
    if path.suffix != ".pt":
        raise UserError(f"Ultralytics would not load {path}. Give --out a name that ends in .pt.")
    network = copy.deepcopy(detector.network).to("cpu", memory_format=torch.contiguous_format)
    network.names = dict(enumerate(detector.classes))
    network.yaml["yaml_file"] = f"{detector.spec.architecture.backbone}.yaml"
    network.args = {"task": "detect", "imgsz": max(detector.spec.image_size)}
    checkpoint = {
        "model": network.eval().requires_grad_(False),
        "train_args": network.args,
        "epoch": -1,
        "version": version("ultralytics"),
        "license": "AGPL-3.0 (https://ultralytics.com/license)",
    }
    with atomic(path) as scratch, scratch.open("wb") as file:
        torch.save(checkpoint, file)
