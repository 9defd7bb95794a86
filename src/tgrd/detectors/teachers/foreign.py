"""What a teacher needs to be read from a file format of its own."""

import importlib
from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from tgrd.common.errors import UserError
from tgrd.detectors.base import Picture, Prediction, Teacher


class Foreign(Teacher):
    """Subclass this in one file, and add one line to `families.FORMATS`.

    The spec and the state dict must hold everything, so that a model file needs the original no more.
    The module is imported to look at every model, so it imports its library only when that is used.
    """

    @staticmethod
    @abstractmethod
    def recognises(path: Path, start: bytes) -> bool:
        """Tell whether this is of the format.

        `start` is a file's first bytes; a folder or a name has none.
        """

    @staticmethod
    @abstractmethod
    def read(path: Path, names: Sequence[str] | None) -> Teacher:
        """`names` are the user's, for a file that does not name its classes."""


class Stored(nn.Module):
    """A tensor in the state dict whose length need not be known beforehand. It stays on the CPU."""

    def __init__(self, value: Tensor | bytes = b"") -> None:
        super().__init__()
        if isinstance(value, bytes):
            value = torch.frombuffer(bytearray(value), dtype=torch.uint8) if value else torch.empty(0)
        self.value = value

    def __bytes__(self) -> bytes:
        return self.value.numpy().tobytes()

    def get_extra_state(self) -> Tensor:
        return self.value

    def set_extra_state(self, state: Tensor) -> None:
        self.value = state


def library(module: str, kind: str, requirements: str) -> Any:
    """Import a module that only this kind of model needs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UserError(
            f"{kind} needs {module}, which cannot be imported ({error}). "
            f"Install it with: pip install {requirements}"
        ) from None


def best_of(found: Prediction, picture: Picture, score_threshold: float, max_detections: int) -> Prediction:
    """Return boxes as `find` does: over the threshold, best first, and clipped to the picture."""
    sure = ((found.scores > score_threshold) & found.boxes.isfinite().all(1)).nonzero()[:, 0]
    kept = sure[found.scores[sure].argsort(descending=True, stable=True)[:max_detections]]
    best = found.take(kept)
    boxes = best.boxes.double().clamp(min=0).minimum(torch.tensor(picture.image.size * 2))
    return Prediction(boxes, best.scores.float(), best.labels.long(), best.extras)


def first_line(error: Exception) -> str:
    """Another library's complaint, short enough to quote."""
    return (str(error).strip() or type(error).__name__).splitlines()[0][:300]
