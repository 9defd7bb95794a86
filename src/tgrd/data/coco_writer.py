"""A dataset as a COCO JSON file."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from tgrd.common.files import write_text
from tgrd.data.dataset import TRUE_LABEL, Dataset
from tgrd.data.images import readable

_UNSIGNED = '{"info": {}'
_SIGNED = '{"info": {"description": "Written by tgrd", "sha256_of_the_rest": "%s"}'


def write_coco(dataset: Dataset, path: Path, images: Path | None = None, signed: bool = False) -> None:
    """Write with the user's image and category ids. File names are relative to `images` when given.

    Annotations are numbered from 1, as pycocotools never matches id 0. Ignored regions become crowds.
    A `signed` file can later be told from the user's own by `is_untouched_copy`.
    """
    image_ids = [dataset.image_id(image) for image in range(len(dataset))]
    names = [Path(os.path.relpath(file, images) if images else file).as_posix() for file in dataset.paths()]
    annotations: list[dict[str, Any]] = []
    columns = (dataset.owners(), dataset.labels, dataset.boxes, dataset.areas, dataset.ignore, dataset.scores)
    for image, label, (x1, y1, x2, y2), area, ignore, score in zip(
        *(c.tolist() for c in columns), strict=True
    ):
        annotation: dict[str, Any] = {
            "id": len(annotations) + 1,
            "image_id": image_ids[image],
            "category_id": dataset.category_ids[label],
            "bbox": [round(value, 6) for value in (x1, y1, x2 - x1, y2 - y1)],
            "area": round(area, 6),
            "iscrowd": int(ignore),
        }
        if score != TRUE_LABEL:
            annotation |= {"model_labelled": True, "score": round(score, 6)}
        annotations.append(annotation)
    document = {
        "info": {},
        "licenses": [],
        "categories": [
            {"id": id, "name": name} for id, name in zip(dataset.category_ids, dataset.classes, strict=True)
        ],
        "images": [
            {"id": id, "file_name": readable(name), "width": width, "height": height}
            for id, name, (width, height) in zip(image_ids, names, dataset.sizes.tolist(), strict=True)
        ],
        "annotations": annotations,
    }
    text = json.dumps(document) + "\n"  # ASCII, as pycocotools reads in the locale's encoding
    if signed:
        rest = text.removeprefix(_UNSIGNED)
        text = _SIGNED % hashlib.sha256(rest.encode()).hexdigest() + rest
    write_text(path, text)


def is_untouched_copy(path: Path) -> bool:
    """Tell whether `write_coco` signed this file, and nobody has edited it since."""
    try:
        with path.open("rb") as file:
            head = file.read(len(_SIGNED % ("0" * 64))).decode(errors="replace")
            if not head.startswith(_SIGNED.partition("%")[0]):
                return False
            return head == _SIGNED % hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return False
