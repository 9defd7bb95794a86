"""Merge models, load one and find objects, from Python.

from tgrd.api import load, merge

result = merge(["cars.pt", "people.pt"], out="merged")
for found in load(result.model).predict("photo.jpg"):
    print(found.name, found.score, found.box)
"""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from PIL import Image, ImageOps

from tgrd.common.errors import UserError
from tgrd.data.images import open_rgb
from tgrd.data.pixels import to_rgb
from tgrd.detectors.base import Picture, Teacher
from tgrd.detectors.extras import Extra, Keypoints, Mask, RotatedBox
from tgrd.detectors.yolo.folding import folded
from tgrd.importing.any import load_teacher
from tgrd.merging.request import Request
from tgrd.merging.run import MergeResult, run_merge
from tgrd.readers.class_names import class_names
from tgrd.runtime.device import pick_device

__all__ = ["Detection", "MergeResult", "Model", "UserError", "load", "merge"]

_LEAST_SIDE = 32
_Path = str | os.PathLike[str]


@dataclass(frozen=True)
class Detection:
    """One object. It has a mask, keypoints or a rotated box if the model of its class gives them."""

    name: str
    score: float
    box: tuple[float, float, float, float]  # x1, y1, x2, y2 in the pixels of the upright image
    mask: np.ndarray | None = field(default=None, repr=False, compare=False)  # [height, width] bool
    keypoints: tuple[tuple[float, float, float], ...] | None = None  # x, y and confidence of each
    rotated_box: tuple[float, float, float, float, float] | None = None  # centre, width, height, radians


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
        *,
        size: tuple[int, int] | None = None,
    ) -> list[Detection]:
        """Return the objects that score over `threshold`, best first.

        An array is uint8 RGB, [height, width, 3]. If the image is a scaled copy, `size` is the width and
        height of the original, in whose pixels the detections are then given.
        """
        if not 0 <= threshold <= 1:
            raise UserError(f"The threshold {threshold} is not a score. Give a number from 0 to 1.")
        if max_detections < 1:
            raise UserError(f"max_detections is {max_detections}. Give 1 or more.")
        picture = _picture(image)
        (found,) = self.teacher.find([picture], threshold, max_detections)
        size = size or picture.image.size
        gains = np.divide(size, picture.image.size)
        boxes = (found.boxes.numpy() * np.tile(gains, 2)).tolist()
        extras = [
            extra and extra.moved(1 / gains, np.zeros(2), np.array(size)) for extra in found.extras or ()
        ]
        rows = zip_longest(found.labels.tolist(), found.scores.tolist(), boxes, extras)
        return [
            Detection(self.classes[label], score, tuple(box), **_beside_box(extra, box, size))
            for label, score, box, extra in rows
        ]


def load(
    path: str | os.PathLike[str],
    device: str = "auto",
    *,
    names: _Path | Sequence[str] | None = None,
    aliases: Mapping[str, str] | None = None,
    classes: Sequence[str] | None = None,
    image_size: int | None = None,
) -> Model:
    """Read a model of any kind: a file, a Hugging Face folder, or hf:OWNER/NAME.

    `names` names the classes of a file that does not, or is the path of a list of them, such as a
    data.yaml. `aliases` renames some, and `classes` then keeps only these. `image_size` is the longer side
    that images are scaled to, in place of the model's own.
    """
    chosen = pick_device(device)
    _require_size(image_size)
    size = (image_size, image_size) if image_size else None
    named = None if names is None else class_names(names)
    model = load_teacher(Path(path), names=named, aliases=aliases or {}, classes=classes, image_size=size)
    return Model(model, chosen)


def merge(
    models: _Path | Sequence[_Path],
    data: _Path | Sequence[_Path] | None = None,
    *,
    out: _Path,
    method: str = "auto",
    student: _Path | None = None,
    alias: Mapping[str, str] | None = None,
    classes: Sequence[str] | None = None,
    names: Mapping[Any, _Path | Sequence[str]] | None = None,
    exclusive: Sequence[Sequence[str]] | Literal["all"] = (),
    epochs: float | None = None,
    image_size: int | None = None,
    batch_size: int = Request.batch_size,
    skip_bad: bool = False,
    no_run: bool = False,
    device: str = "auto",
    compute: float | None = None,
    background: _Path | Sequence[_Path] | None = None,
    improve: str | Sequence[str] = (),
    seed: int = 0,
    overwrite: bool = False,
) -> MergeResult:
    """`tgrd merge`, with its options by the same names. Progress goes to standard error.

    `alias` maps old names to new ones, and `names` a model to its classes or to a file of them. While it
    runs, the process's working folder is `out`.
    """
    if device not in ("auto", "cpu", "cuda", "mps"):
        raise UserError(
            f"--device is auto, cpu, cuda or mps, not {device!r}. Choose GPUs with CUDA_VISIBLE_DEVICES."
        )
    pick_device(device, is_long=True)
    numbers = {"epochs": epochs, "image-size": image_size, "batch-size": batch_size, "compute": compute}
    for option, value in numbers.items():
        if value is not None and not 0 < value < math.inf:
            raise UserError(f"--{option} must be more than 0.")
    if seed < 0:
        raise UserError("--seed must be 0 or more.")
    _require_size(image_size)
    files, network = _paths(models), None if student is None else Path(student)
    if not files:
        raise UserError("There is no model to merge. Name at least one.")
    named = {}
    for model, own in (names or {}).items():
        if Path(model) not in (*files, network):
            raise UserError(f"--names: {model} is not one of the models. Spell it as you did there.")
        named[Path(model)] = class_names(own)
    request = Request(
        models=files,
        data=_paths(data or ()),
        project=Path(out),
        method=method,
        student=network,
        alias=dict(alias or {}),
        names=named,
        classes=classes,
        exclusive=exclusive,
        compute=compute,
        background=_paths(background or ()),
        improve=[improve] if isinstance(improve, str) else list(dict.fromkeys(improve)),
        epochs=epochs,
        image_size=image_size,
        batch_size=batch_size,
        skip_bad=skip_bad,
        device=device,
        seed=seed,
        overwrite=overwrite,
    )
    return run_merge(request, no_run)


def _paths(given: _Path | Sequence[_Path]) -> list[Path]:
    return [Path(given)] if isinstance(given, str | os.PathLike) else [Path(path) for path in given]


def _require_size(image_size: int | None) -> None:
    if image_size is not None and image_size < _LEAST_SIDE:
        raise UserError(f"The image size {image_size} is too small. Give {_LEAST_SIDE} or more.")


def _beside_box(extra: Extra | None, box: Sequence[float], size: tuple[int, int]) -> dict[str, Any]:
    match extra:
        case Mask():
            return {"mask": extra.pixels(box, size)}
        case Keypoints():
            return {"keypoints": tuple(map(tuple, extra.points.tolist()))}
        case RotatedBox():
            return {"rotated_box": tuple(extra.values.tolist())}
    return {}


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
