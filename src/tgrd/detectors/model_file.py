"""The model file: safetensors, with all that is needed to rebuild the detector in its header."""

import json
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from pydantic import ValidationError
from safetensors import SafetensorError, safe_open

from tgrd.common.errors import UserError
from tgrd.common.files import atomic
from tgrd.detectors.base import Detector, History, Spec
from tgrd.detectors.families import build

FORMAT_VERSION = 1
_KEY = "tgrd"  # the only one: safetensors writes several keys in an order that changes from run to run
_CURE = "Give a .safetensors model that tgrd wrote."


def save(detector: Detector, path: Path) -> None:
    """Atomic. Equal detectors give equal bytes."""
    header = {
        "format": FORMAT_VERSION,
        "spec": detector.spec.model_dump(mode="json"),
        "history": detector.history.model_dump(mode="json"),
    }
    tensors = {
        name: tensor.to("cpu", copy=True).contiguous() for name, tensor in detector.state_dict().items()
    }
    with atomic(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, {_KEY: json.dumps(header, sort_keys=True)}))


def load(path: Path) -> Detector:
    """The detector on the CPU, in evaluation mode and still trainable. The global generator is left alone."""
    header = _header(path)
    try:
        spec, history = Spec.model_validate(header.get("spec")), History.model_validate(header.get("history"))
    except ValidationError as error:
        first = error.errors()[0]
        raise UserError(
            f"{path} has settings that this tgrd cannot read ({'.'.join(map(str, first['loc']))}: "
            f"{first['msg']}). If a newer tgrd wrote it, upgrade."
        ) from None
    with torch.random.fork_rng(devices=[]):
        detector = build(spec)
    try:
        detector.load_state_dict(safetensors.torch.load(path.read_bytes()))
    except RuntimeError:
        raise UserError(f"The weights in {path} do not fit the settings in its header. {_CURE}") from None
    detector.history = history
    return detector.eval()


def _header(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise UserError(f"The model {path} {'is a folder' if path.is_dir() else 'does not exist'}. {_CURE}")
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
    return header
