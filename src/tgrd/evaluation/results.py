"""Read a COCO results file against the dataset whose ids it uses."""

import math
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.common.text import load_json
from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections

_FORM = '{"image_id": 1, "category_id": 1, "bbox": [x, y, width, height], "score": 0.9}'


def read_results(path: Path, truth: Dataset) -> Detections:
    """The detections of a list of COCO results, or of the `annotations` of a whole COCO file.

    A category is one of `truth`'s ids or names. Detections of other categories are counted and left out.
    """
    entries = load_json(path)
    if isinstance(entries, dict):
        entries = entries.get("annotations")
    if not isinstance(entries, list):
        raise UserError(f"{path}: expected a list of detections such as {_FORM}.")
    images = _positions([truth.image_id(image) for image in range(len(truth))])
    labels = _positions(list(truth.classes)) | _positions(list(truth.category_ids))
    rows = []
    unknown: Counter[Any] = Counter()
    for number, entry in enumerate(entries, start=1):
        image, category, numbers = _parse(entry, path, number)
        if image not in images:
            raise UserError(
                f"{path}: detection {number} has image_id {image!r}, which the ground truth lacks. "
                "Give the annotation file that these results were made for."
            )
        if category in labels:
            rows.append((images[image], labels[category], *numbers))
        else:
            unknown[category] += 1
    if unknown:
        message = f"{path}: category_id {', '.join(map(repr, list(unknown)[:10]))} not in the ground truth"
        cure = "Check that both files number the classes alike."
        if not rows:
            raise UserError(f"{message}, so nothing can be scored. {cure}")
        note(f"{message}; {unknown.total()} detections left out. {cure}")
    table = np.array(rows, dtype=np.float64).reshape(-1, 7)  # image, label, x, y, width, height, score
    boxes = np.hstack([table[:, 2:4], table[:, 2:4] + table[:, 4:6]])
    return Detections(
        truth.classes, table[:, 0].astype(np.int64), boxes, table[:, 6], table[:, 1].astype(np.int64)
    )


def _positions(ids: list[int | str]) -> dict[Any, int]:
    """Each id's index. 7 and "7" are one id, unless the data uses both."""
    exact = {key: index for index, key in enumerate(ids)}
    as_text = {str(key): index for key, index in exact.items()}
    return as_text | {int(key): index for key, index in as_text.items() if key.isdecimal()} | exact


def _parse(entry: Any, path: Path, number: int) -> tuple[Any, Any, list[float]]:
    try:
        image, category = entry["image_id"], entry["category_id"]
        hash((image, category))
        numbers = [float(value) for value in entry["bbox"] + [entry["score"]]]
    except KeyError as error:
        problem = f"has no {error}"
    except (TypeError, ValueError, OverflowError):
        problem = "is malformed"
    else:
        if len(numbers) == 5 and all(map(math.isfinite, numbers)) and min(numbers[2:4]) >= 0:
            return image, category, numbers
        problem = "needs a finite score and a box of four finite numbers with no negative size"
    raise UserError(f"{path}: detection {number} {problem}. Write each as {_FORM}.")
