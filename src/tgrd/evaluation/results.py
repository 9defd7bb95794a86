"""Read a COCO results file against the dataset whose ids it uses."""

import math
import os
import unicodedata
from collections import Counter
from collections.abc import Sequence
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
    """Return the detections of a list of COCO results, or of the `annotations` of a whole COCO file.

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
    files: dict[tuple[int, str], int] = {}  # an image and a name given to it: the first such detection
    names: dict[tuple[int, str], int] = {}
    for number, entry in enumerate(entries, start=1):
        image, category, numbers = _parse(entry, path, number)
        if image not in images:
            raise UserError(
                f"{path}: detection {number} has image_id {image!r}, which the ground truth lacks. "
                "Give the annotation file that these results were made for."
            )
        if isinstance(entry.get("file_name"), str):
            files.setdefault((images[image], entry["file_name"]), number)
        if isinstance(entry.get("category_name"), str) and category in labels:
            names.setdefault((labels[category], entry["category_name"]), number)
        if category in labels:
            rows.append((images[image], labels[category], *numbers))
        else:
            unknown[category] += 1
    _warn_of_conflicts(path, "file_name", "image_id", files, [os.fsdecode(file) for file in truth.files])
    _warn_of_conflicts(path, "category_name", "category_id", names, truth.classes)
    if repeated := len(rows) - len(set(rows)):
        note(f"warning: {path} has exact duplicates of detections: {repeated:,}. Each is scored.")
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


def _warn_of_conflicts(
    path: Path, name_key: str, id_key: str, given: dict[tuple[int, str], int], true_names: Sequence[str]
) -> None:
    """Ids decide, as in pycocotools, but a name that is not its id's shows that they may be the wrong ids."""
    owners: dict[str, set[int]] = {}
    for at, name in enumerate(true_names if given else ()):
        for ending in _endings(name):
            owners.setdefault(ending, set()).add(at)
    wrong = [
        (at, name, number)
        for (at, name), number in given.items()
        if at not in next((owners[ending] for ending in _endings(name) if ending in owners), ())
    ]
    if wrong:
        at, name, number = wrong[0]
        note(
            f"warning: {path}: {name_key} disagrees with {id_key} for {len(wrong):,} of {len(given):,} "
            f"names. Detection {number} names {name!r}, but its {id_key} is that of {true_names[at]!r}. "
            "The ids were scored, so the figures may be wrong. For matching ids, run tgrd predict with "
            "--ids GT.json."
        )


def _endings(name: str) -> list[str]:
    """Longest first, as folders and suffixes change when images are copied or converted."""
    parts = unicodedata.normalize("NFC", name).strip().casefold().replace("\\", "/").split("/")[-32:]
    return [*("/".join(parts[start:]) for start in range(len(parts))), parts[-1].rsplit(".", 1)[0]]


def _positions(ids: list[int | str]) -> dict[Any, int]:
    """Return each id's index. 7 and "7" are one id, unless the data uses both."""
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
