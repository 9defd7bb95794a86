"""Predicted boxes for a whole dataset, and how much boxes overlap."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Detections:
    """D boxes, in the pixels of the original images."""

    classes: tuple[str, ...]
    images: np.ndarray  # [D] int64 index into the dataset
    boxes: np.ndarray  # [D, 4] float64 x1, y1, x2, y2
    scores: np.ndarray  # [D] float64
    labels: np.ndarray  # [D] int64 index into classes

    def take(self, rows: np.ndarray) -> "Detections":
        """Return the boxes at these positions, or where this bool array is true."""
        columns = (self.images, self.boxes, self.scores, self.labels)
        return Detections(self.classes, *(column[rows] for column in columns))


def overlaps(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the [A, B] intersection over union of each pair of boxes."""
    sides = (np.minimum(a[:, None, 2:], b[:, 2:]) - np.maximum(a[:, None, :2], b[:, :2])).clip(0)
    common = sides.prod(-1)
    return common / ((a[:, 2:] - a[:, :2]).prod(-1)[:, None] + (b[:, 2:] - b[:, :2]).prod(-1) - common + 1e-9)
