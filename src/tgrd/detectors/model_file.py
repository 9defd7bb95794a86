"""The model file: safetensors, with all that is needed to rebuild the detector in its header."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from pydantic import ValidationError
from safetensors import SafetensorError, safe_open

from tgrd.common.errors import UserError
from tgrd.common.files import atomic
from tgrd.detectors.base import Detector, History, Spec, Teacher
from tgrd.detectors.families import FAMILIES, build_teacher, require_detector
from tgrd.detectors.parts.pickles import require_file
from tgrd.detectors.yolo.blueprint import Blueprint, task_of

FORMAT_VERSION = 4  # the newest that is read; a model is written in the lowest format that holds it
_FIRST_FAMILIES = ("retinanet", "fcos", "faster_rcnn", "gfl", "yolo")
_KEY = "tgrd"  # the only one: safetensors writes several keys in an order that changes from run to run
_HANDOVER = "handover/"  # starts the names of tensors that are not weights
_CURE = "Give a .safetensors model that tgrd wrote."


def header_of(model: Teacher) -> dict[str, Any]:
    is_first_format = _fits_first_format(model.spec)
    spec = model.spec.model_dump(mode="json", exclude={"inner"} if is_first_format else None)
    return {
        "format": max(1 if is_first_format else 2, *map(_least_format, _parts(spec))),
        "spec": spec,
        "history": model.history.model_dump(mode="json"),
    }


def _parts(value: Any) -> Iterator[dict[str, Any]]:
    """List a dumped spec and every dict in it, such as the specs of a merged model's networks."""
    if isinstance(value, dict):
        yield value
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _parts(inner)


def _least_format(part: dict[str, Any]) -> int:
    """Return 3 or 4 if the part holds what that format added, and otherwise 1."""
    if "departures" in part and "family" in part:
        return 4
    needs_third = (
        part.get("variant") == "mmdetection"
        or ("table" in part and task_of(part["table"]["head"][-1][2]) != "detect")
        or ("layout" in part and "task" in part)  # an ONNX graph that gives more than boxes
        or "prototypes" in part
        or (part.get("family") == "yolo" and part.get("dropped", 0) > 0)
    )
    return 3 if needs_third else 1


def _fits_first_format(spec: Spec) -> bool:
    """Say whether the releases that know only format 1 can use the model."""
    if spec.family not in _FIRST_FAMILIES or spec.inner is not None:
        return False
    if len(set(spec.classes)) < len(spec.classes):
        return False
    try:
        return spec.yolo is None or Blueprint.model_validate(spec.yolo).fits_first_format
    except ValidationError:
        return False


def save(detector: Teacher, path: Path, handover: Mapping[str, torch.Tensor] | None = None) -> None:
    """Write atomically, equal detectors as equal bytes. `handover` is a training's state, to go on from."""
    header = header_of(detector)
    if handover:
        header["format"] = max(2, header["format"])
    tensors = detector.state_dict() | {_HANDOVER + name: tensor for name, tensor in (handover or {}).items()}
    tensors = {name: tensor.to("cpu", copy=True).contiguous() for name, tensor in tensors.items()}
    with atomic(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, {_KEY: json.dumps(header, sort_keys=True)}))


def load_handover(path: Path) -> dict[str, torch.Tensor]:
    """Return what `save` was given beside the detector."""
    _, _, handover = _contents(path)
    return handover


def load(path: Path) -> Detector:
    """Return the detector on the CPU, in evaluation mode and trainable. No random number is used up."""
    return require_detector(read(path), path)


def read(path: Path) -> Teacher:
    """Return the model as it was saved, whether or not it can be trained."""
    header, weights, _ = _contents(path)
    return rebuild(header, weights, path)


def rebuild(header: dict[str, Any], weights: dict[str, torch.Tensor], path: Path) -> Teacher:
    try:
        spec, history = Spec.model_validate(header.get("spec")), History.model_validate(header.get("history"))
    except ValidationError as error:
        first = error.errors()[0]
        raise UserError(
            f"{path} has settings that this tgrd cannot read ({'.'.join(map(str, first['loc']))}: "
            f"{first['msg']}). If a newer tgrd wrote it, upgrade."
        ) from None
    if spec.family not in FAMILIES:
        raise UserError(
            f"{path} is of the unknown family {spec.family!r}. If a newer tgrd wrote it, upgrade."
        )
    try:
        with torch.random.fork_rng(devices=[]):
            detector = build_teacher(spec)
        detector.load_state_dict(weights)
    except (LookupError, RuntimeError, TypeError, ValueError):
        raise UserError(f"The weights in {path} do not fit the settings in its header. {_CURE}") from None
    detector.history = history
    return detector.eval()


def _contents(path: Path) -> tuple[dict[str, Any], dict[str, torch.Tensor], dict[str, torch.Tensor]]:
    """Return a model file's header, weights and handover."""
    require_file(path, _CURE)
    try:
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})[_KEY])
        is_newer = header["format"] > FORMAT_VERSION
    except (SafetensorError, KeyError, TypeError, ValueError):
        raise UserError(f"{path} is not a tgrd model, or is damaged. {_CURE}") from None
    if is_newer:
        raise UserError(
            f"{path} has model format {header['format']}, and this tgrd reads up to {FORMAT_VERSION}. "
            "Upgrade tgrd."
        )
    weights = safetensors.torch.load(path.read_bytes())
    others = [name for name in weights if name.startswith(_HANDOVER)]
    return header, weights, {name.removeprefix(_HANDOVER): weights.pop(name) for name in others}
