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

    def draw(self, image: Image.Image, found: Sequence[Detection]) -> Image.Image:
        """Return a copy of the image with the detections that reach the drawing threshold."""
        sure = [one for one in found if one.score >= self.drawing_threshold]
        return draw(
            image,
            [one.box for one in sure],
            [one.name for one in sure],
            [one.score for one in sure],
            masks=[one.mask for one in sure],
            keypoints=[one.keypoints for one in sure],
            rotated_boxes=[one.rotated_box for one in sure],
        )


def as_results(found: Sequence[Detection], category_ids: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return the detections as COCO results with no image yet. A class that has no id is left out."""
    return [_as_result(one, category_ids[one.name]) for one in found if one.name in category_ids]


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
