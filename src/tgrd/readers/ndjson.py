"""Ultralytics' NDJSON: a line for the dataset, then one for each image. Nothing is downloaded."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from tgrd.common.errors import UserError, some
from tgrd.common.text import MAX_JSON_BYTES, parse_json, read_text
from tgrd.readers.draft import Draft
from tgrd.readers.lists import split_draft
from tgrd.readers.reader import Reader, Reading
from tgrd.readers.shapes import POLYGON, TURNED, Corners
from tgrd.readers.splits import split_named
from tgrd.readers.tree import existing, peek, portable
from tgrd.readers.values import declared_size, number, text
from tgrd.readers.yolo.annotations import corners_of, label_of

_SUFFIXES = (".ndjson", ".jsonl")
_SIGN = re.compile(rb'"type"\s*:\s*"dataset"|"class_names"\s*:')
_KEYS = {"detect": "boxes", "segment": "segments", "pose": "pose", "obb": "obb"}  # of the rows, by task
_REPAIRS = {"segments": POLYGON, "obb": TURNED}


class _Image(NamedTuple):
    name: str
    size: tuple[int, int]
    split: str | None
    boxes: list[tuple[int, Corners]]


def _find(reading: Reading) -> list[Path]:
    return [file for file in reading.ending(*_SUFFIXES) if _SIGN.search(peek(file, 1 << 20).lstrip())]


def _read(files: list[Path], reading: Reading) -> dict[str, Draft]:
    path, *others = files
    if others:
        raise UserError(
            f"{reading.tree.root} holds several NDJSON datasets: {some(files)}. Give the path of one."
        )
    lines = _lines(path)
    first, row = next(lines, (1, "{}"))
    header = parse_json(row, path, line=first)
    try:
        names, key, base = _header(header)
    except ValueError as error:
        raise UserError(f"{path}, line {first}: {error}.") from None
    labels = {index: label for label, index in enumerate(names)}
    images: list[_Image] = []
    for line, row in lines:
        record = None
        try:
            record = parse_json(row, path, line=line)
            images.append(_image(record, labels, key, f"{path}, line {line}", reading))
        except (ValueError, UserError) as error:
            name = record.get("file") if isinstance(record, dict) else None
            item = ascii(name).strip("'") if isinstance(name, str) and not name.isprintable() else name
            problem = error if isinstance(error, UserError) else f"{path}, line {line}: {error}."
            reading.findings.fault(item or f"{path}, line {line}", problem)
    if not names:
        highest = max((label for image in images for label, _ in image.boxes), default=-1)
        names = {index: str(index) for index in range(highest + 1)}
        reading.findings.warn(f"{path} has no `class_names`, so the classes are numbers.")

    draft = Draft(path, list(names.values()), list(names), in_fractions=True)
    splits = []
    for image, file in _located(images, path, base, reading):
        position = draft.add_image(file, image.size)
        splits.append(image.split)
        for label, corners in image.boxes:
            draft.add_box(position, label, corners)
    if not base and reading.images is reading.tree:
        reading.findings.warn(f"{path} has no `path`, so its images were looked for by name beside it.")
    return split_draft(draft, splits, reading)


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    rows = (row.strip("\ufeff \t") for row in read_text(path, MAX_JSON_BYTES).split("\n"))
    return ((line, row) for line, row in enumerate(rows, start=1) if row)


def _header(record: Any) -> tuple[dict[int, str], str, str]:
    """Return the class names by index, the key of the task's rows, and the folder that holds `images`."""
    if not isinstance(record, dict) or not (record.get("type") == "dataset" or "class_names" in record):
        raise ValueError('the first line must be Ultralytics\' {"type": "dataset", "class_names": ...}')
    task = text(record.get("task") or "detect", "task").strip().lower()
    if task not in _KEYS:
        raise ValueError(f"the task {task!r:.40} has no boxes. Give a dataset for one of {', '.join(_KEYS)}")
    given = record.get("class_names") or {}
    if not isinstance(given, dict | list):
        raise ValueError('class_names must be such as {"0": "cat"}')
    pairs = given.items() if isinstance(given, dict) else enumerate(given)
    names = {label_of(str(index), {}): text(name, "a class name") for index, name in pairs}
    if len(names) < len(given):
        raise ValueError("class_names has an index twice. Keep one of the two")
    return (
        dict(sorted(names.items())),
        _KEYS[task],
        text(record["path"], "path") if record.get("path") else "",
    )


def _image(record: Any, labels: dict[int, int], own_key: str, place: str, reading: Reading) -> _Image:
    if not isinstance(record, dict) or str(record.get("type", "image")).strip().lower() != "image":
        raise ValueError('the line must be an image\'s, with "type": "image"')
    split = split_named(text(record["split"], "split")) if record.get("split") else None
    if record.get("split") and not split:
        raise ValueError(f"the split is {record['split']!r:.40}. Write train, val or test")
    annotations = record.get("annotations") or {}
    if not isinstance(annotations, dict):
        raise ValueError(f'annotations must be such as {{"{own_key}": [[0, 0.5, 0.5, 0.2, 0.2]]}}')
    keys = [key for key, rows in annotations.items() if rows]
    key = own_key if own_key in keys or not keys else keys[0]
    if key not in _KEYS.values():
        raise ValueError(f"annotations of the kind {key!r:.40} are not known. Use {own_key!r}")
    if len(keys) > 1:
        reading.findings.repair(f"image with several kinds of rows read by its {key}", place)
    rows = annotations.get(key) or []
    if not isinstance(rows, list) or not all(isinstance(row, list) and row for row in rows):
        raise ValueError(f"{key} must be a list of rows, each a class index and coordinates")
    boxes = [(label_of(str(row[0]), labels), _corners(row[1:], key)) for row in rows]
    if boxes and key in _REPAIRS:
        reading.findings.repair(_REPAIRS[key], place, len(boxes))
    size = declared_size(record.get("width"), record.get("height"))
    return _Image(text(record.get("file"), "file"), size, split, boxes)


def _corners(row: list, key: str) -> Corners:
    count = len(row)
    fits = {
        "boxes": count == 4,
        "pose": count >= 4,
        "obb": count == 8,
        "segments": count >= 6 and not count % 2,
    }
    if not fits[key]:
        form = "x y pairs" if key in _REPAIRS else "x, y, width and height"
        raise ValueError(f"a row of {key} has {count + 1} values. Write the class index, then {form}")
    return corners_of([number(value, "a coordinate") for value in (row[:4] if key == "pose" else row)])


def _located(images: list[_Image], path: Path, base: str, reading: Reading) -> list[tuple[_Image, Path]]:
    """Ultralytics looks in `path`/images/SPLIT."""
    tree = reading.images
    declared = [tree.rebased(path.parent / portable(base))] if base else []
    roots = [*declared, path.parent, tree.root] if tree is reading.tree else [tree.root]
    located = []
    for split in dict.fromkeys(image.split for image in images):
        members = [image for image in images if image.split == split]
        places = [*([["images", split], [split, "images"], [split]] if split else []), ["images"], []]
        folders = [found for root in roots for parts in places if (found := existing(root, parts))]
        files = tree.locate([image.name for image in members], folders, split, path)
        located += [(image, file) for image, file in zip(members, files, strict=True) if file]
    return located


NDJSON = Reader("ndjson", "Ultralytics NDJSON", _find, _read, _SUFFIXES)
