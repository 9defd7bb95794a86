"""What a detection may have beside its box: a mask, keypoints or a rotated box.

Each lives in the same pixels as its box, and `moved` takes it to others: a point p becomes
(p - offset) / scale in an image of `size`. All three arguments are pairs of x and y.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

Task = Literal["detect", "segment", "pose", "obb"]  # Ultralytics' names
EXTRAS: dict[Task, str] = {"segment": "masks", "pose": "keypoints", "obb": "angles"}  # as messages call them


@dataclass(frozen=True, eq=False)
class Mask:
    """A coarse map that is positive on the object. It is computed only if someone asks for its pixels."""

    logits: Callable[[], np.ndarray]  # [h, w]
    corner: np.ndarray  # where the map starts
    cell: np.ndarray  # the width and height of one of its cells

    def moved(self, scale: np.ndarray, offset: np.ndarray, size: np.ndarray) -> Mask:
        return Mask(self.logits, (self.corner - offset) / scale, self.cell / scale)

    def pixels(self, box: Sequence[float], size: tuple[int, int]) -> np.ndarray:
        """Return a [height, width] bool array, which is false outside the box."""
        left, top, right, bottom = np.ceil(box).astype(int).clip(0, size * 2)
        values = self.logits()
        for axis, (start, stop) in enumerate([(left, right), (top, bottom)]):  # bilinear, an axis at a time
            last = values.shape[1] - 1
            places = ((np.arange(start, stop) + 0.5 - self.corner[axis]) / self.cell[axis] - 0.5).clip(
                0, last
            )
            low, share = places.astype(int), (places % 1).astype(np.float32)
            values = (values[:, low] * (1 - share) + values[:, (low + 1).clip(max=last)] * share).T
        mask = np.zeros(size[::-1], bool)
        mask[top:bottom, left:right] = values > 0
        return mask


@dataclass(frozen=True, eq=False)
class Keypoints:
    points: np.ndarray  # [K, 3] x, y and confidence, which is 1 if the model gives none

    def moved(self, scale: np.ndarray, offset: np.ndarray, size: np.ndarray) -> Keypoints:
        places = ((self.points[:, :2] - offset) / scale).clip(0, size)
        return Keypoints(np.hstack([places, self.points[:, 2:]]))


@dataclass(frozen=True, eq=False)
class RotatedBox:
    values: np.ndarray  # [5] the centre's x and y, width, height, and the clockwise angle in radians

    def moved(self, scale: np.ndarray, offset: np.ndarray, size: np.ndarray) -> RotatedBox:
        """The two scales may differ only by the rounding of an image's sides, which turns nothing."""
        centre, sides, angle = np.split(self.values, [2, 4])
        return RotatedBox(np.concatenate([(centre - offset) / scale, sides / scale, angle]))


Extra = Mask | Keypoints | RotatedBox
