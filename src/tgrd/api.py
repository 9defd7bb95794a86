"""Load a model and find objects, from Python.

from tgrd.api import load

for found in load("model.safetensors").predict("photo.jpg"):
    print(found.name, found.score, found.box)
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps

from tgrd.common.errors import UserError
from tgrd.data.images import open_rgb, to_rgb
from tgrd.detectors.base import Picture, Teacher
from tgrd.detectors.yolo.folding import folded
from tgrd.importing.any import load_teacher
from tgrd.runtime.device import pick_device

__all__ = ["Detection", "Model", "UserError", "load"]

_LEAST_SIDE = 32


@dataclass(frozen=True)
class Detection:
    name: str
    score: float
    box: tuple[float, float, float, float]  # x1, y1, x2, y2 in the pixels of the upright image


class Model:
    """A detector that is ready to predict. Get one from `load`."""

    def __init__(self, detector: Teacher, device: torch.device) -> None:
        detector.freeze().to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.teacher = folded(detector)

    @property
    def classes(self) -> tuple[str, ...]:
        return self.teacher.classes

    @torch.no_grad()
    def predict(
        self,
        image: str | os.PathLike[str] | Image.Image | np.ndarray | Picture,
        threshold: float = 0.3,
        max_detections: int = 100,
    ) -> list[Detection]:
        """The objects that score over `threshold`, best first. An array is uint8 RGB, [height, width, 3]."""
        if not 0 <= threshold <= 1:
            raise UserError(f"The threshold {threshold} is not a score. Give a number from 0 to 1.")
        if max_detections < 1:
            raise UserError(f"max_detections is {max_detections}. Give 1 or more.")
        (found,) = self.teacher.find([_picture(image)], threshold, max_detections)
        rows = zip(found.labels.tolist(), found.scores.tolist(), found.boxes.tolist(), strict=True)
        return [Detection(self.classes[label], score, tuple(box)) for label, score, box in rows]


def load(
    path: str | os.PathLike[str],
    device: str = "auto",
    *,
    names: Sequence[str] | None = None,
    aliases: Mapping[str, str] | None = None,
    classes: Sequence[str] | None = None,
    image_size: int | None = None,
) -> Model:
    """Read a model of any kind: a file, a Hugging Face folder, or hf:OWNER/NAME.

    `names` names the classes of a file that does not. `aliases` renames some, and `classes` then keeps
    only these. `image_size` is the longer side that images are scaled to, in place of the model's own.
    """
    chosen = pick_device(device)
    if image_size is not None and image_size < _LEAST_SIDE:
        raise UserError(f"The image size {image_size} is too small. Give {_LEAST_SIDE} or more.")
    size = (image_size, image_size) if image_size else None
    model = load_teacher(Path(path), names=names, aliases=aliases or {}, classes=classes, image_size=size)
    return Model(model, chosen)


def _picture(image: object) -> Picture:
    if isinstance(image, Picture):
        return image
    if isinstance(image, str | os.PathLike):
        return Picture(open_rgb(Path(image)), Path(image))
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
    return Picture(to_rgb(ImageOps.exif_transpose(image)))
