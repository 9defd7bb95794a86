"""Load a model and find objects, from Python.

from tgrd.api import load

for found in load("model.safetensors").predict("photo.jpg"):
    print(found.name, found.score, found.box)
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps

from tgrd.common.errors import UserError
from tgrd.data.images import open_rgb, to_rgb
from tgrd.data.loading import batch_of
from tgrd.detectors.base import Detector
from tgrd.importing.any import load_any
from tgrd.runtime.device import pick_device

__all__ = ["Detection", "Model", "UserError", "load"]


@dataclass(frozen=True)
class Detection:
    name: str
    score: float
    box: tuple[float, float, float, float]  # x1, y1, x2, y2 in the pixels of the upright image


class Model:
    """A detector that is ready to predict. Get one from `load`."""

    def __init__(self, detector: Detector, device: torch.device) -> None:
        self._detector = detector.freeze().to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self._device = device

    @property
    def classes(self) -> tuple[str, ...]:
        return self._detector.classes

    @torch.no_grad()
    def predict(
        self,
        image: str | os.PathLike[str] | Image.Image | np.ndarray,
        threshold: float = 0.3,
        max_detections: int = 100,
    ) -> list[Detection]:
        """The objects that score over `threshold`, best first. An array is uint8 RGB, [height, width, 3]."""
        if not 0 <= threshold <= 1:
            raise UserError(f"The threshold {threshold} is not a score. Give a number from 0 to 1.")
        if max_detections < 1:
            raise UserError(f"max_detections is {max_detections}. Give 1 or more.")
        picture = _picture(image)
        batch = batch_of([picture], self._detector.spec.image_size).to(self._device)
        (found,) = self._detector.predict(self._detector.features(batch), batch, threshold, max_detections)
        boxes = found.boxes.cpu().numpy() / np.tile(batch.sizes[0][::-1], 2) * np.tile(picture.size, 2)
        rows = zip(found.labels.tolist(), found.scores.tolist(), boxes.tolist(), strict=True)
        return [Detection(self.classes[label], score, tuple(box)) for label, score, box in rows]


def load(path: str | os.PathLike[str], device: str = "auto", *, names: Sequence[str] | None = None) -> Model:
    """Read a tgrd model, an Ultralytics .pt or a torchvision checkpoint, whose classes `names` can name."""
    chosen = pick_device(device)
    with torch.random.fork_rng(devices=[]):  # building a network draws from the caller's generator
        return Model(load_any(Path(path), names=names), chosen)


def _picture(image: object) -> Image.Image:
    if isinstance(image, str | os.PathLike):
        return open_rgb(Path(image))
    if isinstance(image, np.ndarray):
        if image.dtype != np.uint8 or image.ndim < 2 or image.shape[2:] not in ((), (1,), (3,), (4,)):
            raise UserError(
                f"An array of {image.dtype} with shape {image.shape} is not an image. "
                "Give uint8 RGB with shape (height, width, 3)."
            )
        image = Image.fromarray(image[..., 0] if image.shape[2:] == (1,) else image)
    if not isinstance(image, Image.Image):
        raise UserError(f"A {type(image).__name__} is not an image. Give one path, PIL image or NumPy array.")
    if 0 in image.size:
        raise UserError("The image has no pixels. Give one of at least 1 × 1.")
    return to_rgb(ImageOps.exif_transpose(image))
