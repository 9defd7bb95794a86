"""One COCO JSON file, read without touching any image."""

import itertools
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.common.text import load_json
from tgrd.data.dataset import TRUE_LABEL, Dataset
from tgrd.readers.coco.boxes import (
    SAMPLE,
    SIZES,
    box_values,
    corners_of,
    modes_of_file,
    outline_box,
    stated_mode,
)
from tgrd.readers.coco.tables import as_list
from tgrd.readers.draft import Draft
from tgrd.readers.duplicates import repeated_boxes
from tgrd.readers.findings import Findings
from tgrd.readers.shapes import POLYGON, TURNED, Corners, rotation_attribute, turned
from tgrd.readers.values import declared_size, flag, number, text


def read_annotations(path: Path) -> Dataset:
    """Ground truth as pycocotools sees it: images and classes in id order, no box clipped or dropped.

    `files` holds the names as written. Categories that share a name get their id after it.
    """
    findings = Findings()
    dataset = parse_coco(load_coco(path), path, findings, for_scoring=True).dataset()
    for kind, repair in findings.repairs.items():
        note(f"note: {kind}: {repair.count:,}, such as {repair.example}")
    for warning in findings.warnings:
        note(f"warning: {warning}")
    if repeated := repeated_boxes(dataset).sum():
        note(
            f"warning: {path} has exact duplicates of boxes: {repeated:,}. Each is scored as one more object."
        )
    uses = Counter(dataset.classes)
    pairs = zip(dataset.classes, dataset.category_ids, strict=True)
    return replace(
        dataset, classes=tuple(name if uses[name] == 1 else f"{name} ({id})" for name, id in pairs)
    )


def id_key(value: Any) -> str:
    """Return what ids are matched by, so that 7, 7.0 and "7" are one id. Any JSON value has a key."""
    if type(value) is int:  # nearly always, and millions of times
        return str(value)
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def load_coco(path: Path) -> Any:
    """Parse the file without the outlines of boxes, which are most of its size, but for the first few."""
    boxes = itertools.count()

    def without_outline(entry: dict) -> dict:
        if entry.get("bbox") and next(boxes) >= SAMPLE and not _rotation(entry) and not _is_painted(entry):
            entry.pop("segmentation", None)
        return entry

    return load_json(path, without_outline)


def _rotation(entry: dict) -> float:
    attributes = entry.get("attributes")
    return rotation_attribute(attributes.get("rotation")) % 180 if isinstance(attributes, dict) else 0


def _is_painted(entry: dict) -> bool:
    """Tell whether this is one object's mask from CVAT, which marks every painted mask as `iscrowd`."""
    attributes = entry.get("attributes")
    if not isinstance(attributes, dict) or "occluded" not in attributes:  # not from CVAT
        return False
    return isinstance(entry.get("segmentation"), dict) and not attributes.get("is_crowd")


def _marks_no_object(entry: dict) -> bool:
    """Tell whether this stands for an image with no object: its box is empty, or all 0 or -1."""
    if "bbox" not in entry or entry.get("segmentation"):
        return False
    box = box_values(entry["bbox"], SIZES)
    return set(box[0]) <= {0, -1} if box else not entry["bbox"]


def _has_outline(entry: dict) -> bool:
    """Other than the box's own four corners. The box of an outline encloses it, turned or not."""
    outline = entry.get("segmentation")
    if isinstance(outline, list) and len(outline) == 1 and isinstance(outline[0], list):
        xs, ys = ({repr(value) for value in outline[0][start::2]} for start in (0, 1))
        return len(xs) > 2 or len(ys) > 2
    return bool(outline)


def parse_coco(document: Any, path: Path, findings: Findings, for_scoring: bool = False) -> Draft:
    """With `for_scoring`, as in pycocotools, all categories stay and boxes of unlisted ones are left out."""
    if not isinstance(document, dict) or "images" not in document:
        raise UserError(
            f'{path} is not a COCO annotation file: it has no "images" list. '
            "Give the ground truth, exported in COCO format."
        )
    reader = _Reader(document, path, findings, for_scoring)
    reader.each("categories", reader.category)
    reader.each("images", reader.image)
    reader.number_by_id()
    annotations = reader.entries("annotations")
    try:
        reader.modes = modes_of_file(document, annotations, path, findings)
    except UserError as error:
        if not for_scoring:
            raise
        findings.warn(str(error))
    reader.each("annotations", reader.annotation)
    if reader.misnamed:
        findings.warn(
            f"Boxes whose `category_name` is not the name of their `category_id`: {len(reader.misnamed):,}, "
            f"such as {reader.misnamed[0]}. The ids are read. If the names are right, mend the ids."
        )
    if reader.scored and not for_scoring:
        findings.warn(
            f"{path}: {reader.scored:,} boxes have a score, as predictions do. Are they true labels?"
        )
    return reader.draft


class _Reader:
    def __init__(self, document: dict, path: Path, findings: Findings, for_scoring: bool) -> None:
        self.document, self.path, self.findings, self.for_scoring = document, path, findings, for_scoring
        self.draft = Draft(path)
        self.categories: dict[str, tuple[int | str, str]] = {}
        self.images: dict[str, tuple[int | str, str, tuple[int, int]]] = {}
        self.labels: dict[str, int] = {}
        self.positions: dict[str, int] = {}
        self.annotation_ids: set[str] = set()
        self.scored = 0
        self.misnamed: list[str] = []  # annotations whose `category_name` is not that of their id
        self.modes: dict[str | None, str] = {None: SIZES}  # as `modes_of_file` gives them

    def entries(self, key: str) -> list:
        entries = self.document.get(key) or []
        if isinstance(entries, dict):
            entries = self.document[key] = as_list(entries, key)
            self.findings.repair("table keyed by id read as a list", f'"{key}" in {self.path}')
        if not isinstance(entries, list):
            raise UserError(f'{self.path}: "{key}" must be a list. Export the file again in COCO format.')
        return entries

    def each(self, key: str, read: Callable[[dict], None]) -> None:
        for index, entry in enumerate(self.entries(key)):
            try:
                if not isinstance(entry, dict):
                    raise ValueError("it must be an object")
                read(entry)
            except (ValueError, RecursionError) as error:
                self.fault(key, entry, f"{self.path}, {key}[{index}]: {error}. Mend or remove that entry.")

    def fault(self, key: str, entry: Any, problem: str) -> None:
        """A fault can be skipped if it is known to be one image's alone."""
        if isinstance(entry, dict) and not self.for_scoring:
            if key == "images" and id_key(entry.get("id")) not in self.images:
                return self.findings.fault(f"image id {entry.get('id')!a:.60} in {self.path}", problem)
            image = self.positions.get(id_key(entry.get("image_id"))) if key == "annotations" else None
            if image is not None:
                self.draft.left_out.add(image)
                return self.findings.fault(self.draft.files[image], problem)
        raise UserError(problem) from None

    def category(self, entry: dict) -> None:
        id = _own_id(entry.get("id"))
        _add_once(self.categories, (id, text(entry.get("name", id), "name")))

    def image(self, entry: dict) -> None:
        id = _own_id(entry.get("id"))
        address = "/".join(str(entry.get("coco_url") or "").split("/")[-2:])  # all that LVIS gives
        name = text(
            entry.get("file_name") or entry.get("filename") or address or (id if self.for_scoring else None),
            "file_name",
        )
        _add_once(self.images, (id, name, declared_size(entry.get("width"), entry.get("height"))))

    def number_by_id(self) -> None:
        if not self.for_scoring:
            self.drop_unused_parent()
        # Scoring breaks ties by image in pycocotools' order, in which "10" comes before "9".
        for id, name, size in sorted(self.images.values(), key=lambda row: (isinstance(row[0], str), row[0])):
            self.positions[id_key(id)] = self.draft.add_image(name, size, id)
        ordered = sorted(self.categories.values(), key=lambda row: id_order(row[0]))
        self.draft.category_ids = [id for id, _ in ordered]
        self.draft.classes = [name for _, name in ordered]
        self.labels = {id_key(id): label for label, (id, _) in enumerate(ordered)}

    def drop_unused_parent(self) -> None:
        """Roboflow lists the project itself as a category, the supercategory of all the others."""
        categories = self.entries("categories")
        parents = {str(entry.get("supercategory")) for entry in categories} - {"none"}
        tops = [id_key(entry["id"]) for entry in categories if entry.get("supercategory") == "none"]
        unused = {key for key in tops if self.categories[key][1] in parents}
        if unused:
            boxes = (box for box in self.entries("annotations") if isinstance(box, dict))
            for key in sorted(unused - {id_key(box.get("category_id")) for box in boxes}):
                _, name = self.categories.pop(key)
                self.findings.repair("unused parent category dropped", f"{name!r} in {self.path}")

    def annotation(self, entry: dict) -> None:
        image = self.positions.get(id_key(entry.get("image_id")))
        label = self.labels.get(id_key(entry.get("category_id")))
        if image is not None and label is None and _marks_no_object(entry):
            self.findings.repair("entry with an empty box dropped", self.place(entry))
            return
        if image is None or label is None:
            key, table = ("image_id", "images") if image is None else ("category_id", "categories")
            if key not in entry:
                raise ValueError(f"{key} is missing")
            if image is not None and not self.for_scoring:
                raise ValueError(f'{key} {entry[key]!r:.40} is not listed under "{table}"')
            self.findings.repair(f"box with an unlisted {key} dropped", f"{entry[key]!r:.40} in {self.path}")
            return
        if "id" in entry:
            key = id_key(entry["id"])
            if key in self.annotation_ids:
                self.findings.repair("box with a repeated annotation id kept", f"id {key} in {self.path}")
            self.annotation_ids.add(key)
        if (box := self.box(entry, image)) is None:
            self.findings.repair("entry with an empty box dropped", self.place(entry))
            return
        (corners, box_area), area = box, entry.get("area")
        if "attributes" in entry and (degrees := _rotation(entry)) and not _has_outline(entry):
            self.findings.repair(
                "turned box scored as upright" if self.for_scoring else TURNED, self.place(entry)
            )
            if not self.for_scoring:
                corners, box_area, area = turned(corners, degrees), None, None
        if "category_name" in entry and _is_other_name(entry["category_name"], self.draft.classes[label]):
            self.misnamed.append(self.place(entry))
        ignore = flag(entry.get("iscrowd", 0), "iscrowd")
        if ignore and _is_painted(entry):
            kind = "scored as a crowd, as by pycocotools" if self.for_scoring else "read as one object"
            self.findings.repair(f"CVAT's mask marked `iscrowd` {kind}", self.place(entry))
            ignore = self.for_scoring
        if not ignore and not self.for_scoring and (entry.get("ignore") == 1 or entry.get("difficult") == 1):
            self.findings.repair(
                "box marked `ignore` or `difficult` read as an ignored region", self.place(entry)
            )
            ignore = True
        if "score" in entry and entry["score"] not in (None, 1) and not entry.get("model_labelled"):
            self.scored += 1
        self.draft.add_box(
            image,
            label,
            corners,
            ignore,
            box_area if area is None or area == "" else number(area, "area"),
            number(entry.get("score"), "score") if entry.get("model_labelled") is True else TRUE_LABEL,
        )

    def place(self, entry: dict) -> str:
        return f"id {entry.get('id')!a} in {self.path}"

    def box(self, entry: dict, image: int) -> tuple[Corners, float | None] | None:
        """Return the corners and, free of their rounding, any width times height.

        None if the entry is empty.
        """
        box, outline = entry.get("bbox"), entry.get("segmentation")
        stated = stated_mode(entry)
        if found := box_values(box, self.modes.get(stated, stated or SIZES)):
            values, mode = found
            if mode != SIZES and self.for_scoring and len(values) == 4 and not isinstance(box, dict):
                self.findings.repair(
                    f"box given as {mode} scored as {SIZES}, as by pycocotools", self.place(entry)
                )
                mode = SIZES
            elif mode != SIZES:
                self.findings.repair(f"box given as {mode} converted", self.place(entry))
            area = abs(values[2] * values[3]) if mode == SIZES else None
            return corners_of(values, mode, self.draft.sizes[image]), area
        if not box and (corners := outline_box(entry)):
            self.findings.repair(
                "mask read as its box" if isinstance(outline, dict) else POLYGON, self.place(entry)
            )
            return corners, None
        nothing: tuple = (None, [], [[]], {}, "")
        if (
            box in nothing
            and outline in nothing
            and not entry.get("area")
            and entry.keys() & {"bbox", "area"}
        ):
            return None
        raise ValueError("bbox must be [x, y, width, height]")


def _is_other_name(given: Any, name: str) -> bool:
    return isinstance(given, str) and given.strip().casefold() not in ("", name.strip().casefold())


def id_order(id: int | str) -> tuple[bool, int | str]:
    """Sort key: numbers by value, also when quoted, then other text."""
    key = id_key(id)
    return (False, int(key)) if key.removeprefix("-").isdecimal() and len(key) < 100 else (True, key)


def _own_id(value: Any) -> int | str:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if type(value) is int:
        return value
    if not isinstance(value, str):
        raise ValueError("id must be a whole number or text")
    return text(value, "id")


def _add_once(table: dict, row: tuple) -> None:
    earlier = table.setdefault(id_key(row[0]), row)
    if earlier[1:] != row[1:]:
        raise ValueError(f"id {row[0]!r} is given to both {earlier[1]!r} and {row[1]!r}")
