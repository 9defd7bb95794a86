"""The one way in which an image or a video's frame is predicted, drawn and turned into results."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from pycocotools import mask as coco_masks

from tgrd.api import Detection, Model
from tgrd.data.drawing import draw
from tgrd.detectors.base import Picture

RESULT_KEYS = frozenset({"category_id", "category_name", "bbox", "score"})  # every result has these
EXTRA_KEYS = frozenset({"segmentation", "keypoints", "rotated_box"})  # and at most one of these


@dataclass(frozen=True)
class Predictor:
    """A model, with the command's thresholds."""

    model: Model
    results_threshold: float
    drawing_threshold: float
    max_detections: int
    reads_scaled: bool  # read files as labelling does, so that the results can stand in for the model there

    @property
    def category_ids(self) -> dict[str, Any]:
        """The model's classes, numbered from 1."""
        return {name: number for number, name in enumerate(self.model.classes, start=1)}

    def find(self, image: Image.Image, path: Path | None = None) -> list[Detection]:
        """Return the detections in the pixels of `image`, which was read from `path` unless it is a frame."""
        seen = self.model.teacher.open_image(path, image.size) if path and self.reads_scaled else image
        return self.model.predict(
            Picture(seen, path), self.results_threshold, self.max_detections, size=image.size
        )

    def is_crowded(self, found: Sequence[Detection]) -> bool:
        """Tell whether the limit on detections may have cost one that was sure enough to be drawn."""
        return len(found) >= self.max_detections and found[-1].score >= self.drawing_threshold

    def crowding(self, count: int, kind: str) -> list[str]:
        """Return the warning for this many crowded images or frames, or nothing if there are none."""
        warning = (
            f"In {count:,} of the {kind}, the limit of {self.max_detections:,} detections was reached, so "
            "some objects may be missing. Raise it with --max-detections."
        )
        return [warning] if count else []

    def draw(self, image: Image.Image, found: Sequence[Detection]) -> Image.Image:
        """Return a copy of the image with the detections that reach the drawing threshold."""
        sure = [detection for detection in found if detection.score >= self.drawing_threshold]
        return draw(
            image,
            [detection.box for detection in sure],
            [detection.name for detection in sure],
            [detection.score for detection in sure],
            masks=[detection.mask for detection in sure],
            keypoints=[detection.keypoints for detection in sure],
            rotated_boxes=[detection.rotated_box for detection in sure],
        )


def as_results(found: Sequence[Detection], category_ids: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return the detections as COCO results with no image yet. A class that has no id is left out."""
    return [
        _as_result(detection, category_ids[detection.name])
        for detection in found
        if detection.name in category_ids
    ]


def _as_result(found: Detection, category_id: Any) -> dict[str, Any]:
    x1, y1, x2, y2 = found.box
    result = {
        "category_id": category_id,
        "category_name": found.name,
        "bbox": [round(side, 3) for side in (x1, y1, x2 - x1, y2 - y1)],
        "score": round(found.score, 6),
    }
    if found.mask is not None:
        encoded = coco_masks.encode(np.asfortranarray(found.mask).view(np.uint8))
        result["segmentation"] = {"size": encoded["size"], "counts": encoded["counts"].decode()}
    if found.keypoints is not None:
        result["keypoints"] = [round(value, 3) for point in found.keypoints for value in point]
    if found.rotated_box is not None:
        result["rotated_box"] = [round(value, 5) for value in found.rotated_box]
    return result
