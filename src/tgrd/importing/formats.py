"""Telling what kind of model a file or folder holds, and reading it."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tgrd.common.errors import UserError
from tgrd.detectors import model_file
from tgrd.detectors.base import Teacher
from tgrd.detectors.families import FORMATS, family_class
from tgrd.detectors.parts.pickles import fields, read_pickle, refuse_impostor
from tgrd.detectors.yolo.checkpoint import checksums, class_names, pickled_network, whole
from tgrd.importing.download import download_if_official
from tgrd.importing.from_torchvision import from_torchvision
from tgrd.importing.from_ultralytics import from_ultralytics
from tgrd.importing.mmdetection.checkpoint import from_mmdetection, is_mmdetection

_START = 512  # bytes
_OTHER_RUNTIMES = {
    ".engine": "TensorRT",
    ".h5": "Keras",
    ".mlmodel": "Core ML",
    ".mlpackage": "Core ML",
    ".pb": "TensorFlow",
    ".pdparams": "Paddle",
    ".tflite": "TensorFlow Lite",
    ".weights": "Darknet",
}


def read_model(path: Path, names: Sequence[str] | None) -> Teacher:
    """Return the model as it is stored, with `names` for its classes if they are given."""
    download_if_official(path)
    start = b""
    if path.is_file():
        refuse_impostor(path)
        with path.open("rb") as file:
            start = file.read(_START)
        if not start:
            raise UserError(f"{path} is damaged: it is empty. Copy or download it again.")
    for family in FORMATS:
        if (kind := family_class(family)).recognises(path, start):
            return _named(kind.read(path, names), names, path)
    if (runtime := _OTHER_RUNTIMES.get(path.suffix.lower())) and path.exists() and start[:2] != b"PK":
        raise UserError(
            f"{path} looks like a {runtime} model, which tgrd cannot run. Give the checkpoint that it was "
            "exported from, or its predictions as a COCO results file."
        )
    if not path.is_file():
        problem = "is a folder without a Hugging Face config.json" if path.is_dir() else "does not exist"
        raise UserError(
            f"The model {path} {problem}. Give the path of a model; nothing is downloaded unless it is "
            "named as hf:OWNER/NAME, or by a bare official name such as yolo11n.pt."
        )
    if start[8:9] == b"{" or path.suffix.lower() == ".safetensors":
        return _named(model_file.read(path), names, path)
    content = read_pickle(path)
    if isinstance(content, dict) and "tgrd" in content:
        return _named(_merged(content, path), names, path)
    if pickled_network(content) is not None:
        return _named(from_ultralytics(content, path), names, path)
    if is_mmdetection(content):
        return from_mmdetection(content, path, names)
    return from_torchvision(content, path, names)


def _merged(content: dict[str, Any], path: Path) -> Teacher:
    """Read the model file that a merge's .pt holds beside its stock network.

    Ultralytics saves that part again unread, so where the two disagree, the stock network is the newer.
    """
    stored, network = content["tgrd"], pickled_network(content)
    try:
        header, weights = dict(json.loads(stored["header"])), dict(stored["weights"])
        written = dict(stored.get("checksums", {}))
    except (LookupError, TypeError, ValueError):
        raise UserError(f"{path} is damaged. Give the .safetensors file of the same merge.") from None
    model = model_file.rebuild(header, weights, path)
    if network is None:
        return model
    with whole(path):
        present, names = checksums(network), class_names(network, len(fields(network)["names"]))
    fused = {name.partition(".bn.")[0] for name in written.keys() - present.keys()}  # predicting does that
    for name in written:
        if present.get(name) != written[name] and ".".join(name.split(".")[:-2]) not in fused:
            raise UserError(
                f"{path} was changed after the merge ({name}), so its networks cannot be told apart. "
                "Give merged.safetensors for the model as it was merged, or export this file to ONNX."
            )
    if len(names) != len(model.classes):
        raise UserError(
            f"{path} has {len(names)} names for {len(model.classes)} classes. Give each one name."
        )
    return model if names == model.classes else _named(model, names, path)


def _named(model: Teacher, names: Sequence[str] | None, path: Path) -> Teacher:
    if names is None:
        return model
    if len(names) != len(model.classes):
        raise UserError(
            f"{path} has {len(model.classes)} classes, but `names` has {len(names)}. "
            "The file names its classes itself, so leave `names` out."
        )
    if len(set(model.classes)) == len(model.classes):
        model.rename(dict(zip(model.classes, names, strict=True)))
    else:  # only their places tell them apart
        model.spec = model.spec.model_copy(update={"classes": tuple(names)})
    return model
