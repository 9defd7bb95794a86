"""LabelMe and the tools that follow it, such as AnyLabeling: one JSON file for each image."""

import math
import re
from pathlib import Path
from typing import Any

from tgrd.common.errors import UserError
from tgrd.common.text import load_json
from tgrd.readers.draft import Draft
from tgrd.readers.per_image import Annotation, read_pairs
from tgrd.readers.reader import Reader, Reading
from tgrd.readers.shapes import Shape, enclosing
from tgrd.readers.tree import fold, peek
from tgrd.readers.values import declared_size, flag, number, text

_KEY = re.compile(rb'"(imagePath|imageData|shape_type)"\s*:')
_EMBEDDED = re.compile(rb'"imageData"\s*:\s*"')
_PEEK = 1 << 14
_LEAST_POINTS = {"rectangle": 2, "circle": 2, "mask": 2, "polygon": 1, "rotation": 4, "oriented_rectangle": 4}
_WITHOUT_AREA = ("point", "points", "line", "linestrip")


def _find(reading: Reading) -> list[Path]:
    """LabelMe's files, and with them any other JSON that is named like an image: it may be a damaged one."""
    files = reading.ending(".json")
    own = {file for file in files if _KEY.search(peek(file, _PEEK)) or _KEY.search(peek(file, _PEEK, True))}
    return [file for file in files if file in own or fold(file.stem) in reading.images.stems] if own else []


def _read(files: list[Path], reading: Reading) -> dict[str, Draft]:
    if not reading.images.images and _EMBEDDED.search(peek(files[0], 1 << 20)):
        raise UserError(
            f"{files[0]} is a LabelMe file whose image is missing: the copy in `imageData` is not read. "
            "Put the image files beside their labels."
        )
    return read_pairs(_annotation, "LabelMe", files, reading)


def _annotation(path: Path) -> Annotation:
    document = load_json(path)
    if not isinstance(document, dict) or not isinstance(document.get("shapes"), list):
        raise UserError(f'{path} has no "shapes" list. Save it again from LabelMe, or remove it.')
    place = "the image"
    try:
        size = declared_size(document.get("imageWidth"), document.get("imageHeight"))
        filename = text(document["imagePath"], "imagePath") if document.get("imagePath") else ""
        shapes = []
        for index, entry in enumerate(document["shapes"]):
            place = f"shapes[{index}]"
            shapes.append(_shape(entry))
    except ValueError as error:
        raise UserError(f"{path}, {place}: {error}. Mend or remove it.") from None
    return Annotation(filename, size, shapes)


def _shape(entry: Any) -> Shape:
    if not isinstance(entry, dict):
        raise ValueError("it must be an object")
    name = text(entry.get("label"), "label")
    kind = text(entry.get("shape_type") or "polygon", "shape_type").strip().lower()
    if kind in _WITHOUT_AREA:
        return Shape(name, None, kind)
    if name == "_background_":  # LabelMe's converters cut it out of the objects around it
        return Shape(name, None, "background")
    if kind not in _LEAST_POINTS:
        raise ValueError(f"the shape_type {kind!r:.40} is not known")
    points = entry.get("points")
    if not isinstance(points, list) or not all(isinstance(each, list) and len(each) == 2 for each in points):
        raise ValueError("points must be a list of [x, y]")
    if len(points) < _LEAST_POINTS[kind]:
        raise ValueError(f"a {kind} needs {_LEAST_POINTS[kind]} or more points, but has {len(points)}")
    values = [number(value, "a coordinate") for point in points for value in point]
    if kind == "circle":
        (x, y), radius = values[:2], math.dist(values[:2], values[2:4])
        values = [x - radius, y - radius, x + radius, y + radius]
    flags = entry["flags"] if isinstance(entry.get("flags"), dict) else {}
    ignore = flag(entry.get("difficult") or flags.get("difficult") or flags.get("iscrowd"), "difficult")
    group = entry.get("group_id") if kind in ("polygon", "mask") else None
    kind = {"rectangle": "box", "rotation": "turned box", "oriented_rectangle": "turned box"}.get(kind, kind)
    return Shape(
        name, enclosing(values), kind, ignore, None if group in (None, "") else text(group, "group_id")
    )


LABELME = Reader("labelme", "LabelMe JSON", _find, _read)
