"""Predicted boxes for a whole dataset."""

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
        """By positions or by a mask."""
        columns = (self.images, self.boxes, self.scores, self.labels)
        return Detections(self.classes, *(column[rows] for column in columns))
