"""CVAT's own XML, as exported for images or for video."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element

from tgrd.common.errors import UserError
from tgrd.readers.coco.layout import coco_root
from tgrd.readers.draft import Draft
from tgrd.readers.lists import split_draft
from tgrd.readers.reader import Reader, Reading
from tgrd.readers.shapes import Shape, box_shape, enclosing, objects, turned
from tgrd.readers.splits import split_named
from tgrd.readers.tree import existing, portable
from tgrd.readers.values import declared_size, flag, number, text
from tgrd.readers.xml_files import parse_xml, root_tag, text_at

MAX_CVAT_BYTES = 512 << 20

_WITHOUT_AREA = ("tag", "points", "polyline", "skeleton", "cuboid")
_IGNORED = ("difficult", "iscrowd", "is_crowd")
_FRAME = re.compile(r"frame_(\d{6,9})")
_AS_IMAGES = 'Export it as "CVAT for images", with the images.'


@dataclass
class _Image:
    name: str
    size: tuple[int, int] = (0, 0)
    id: int | None = None
    subset: str = ""
    shapes: list[Shape] = field(default_factory=list)
    faulty: bool = False


def _find(reading: Reading) -> list[Path]:
    return [file for file in reading.ending(".xml") if root_tag(file) == "annotations"]


def _read(files: list[Path], reading: Reading) -> dict[str, Draft]:
    """Several files, such as one for each task, are one dataset."""
    exports = [_Export(file, reading) for file in files]
    images = [image for export in exports for image in export.images]
    drawn = [shape.name for image in images for shape in image.shapes if shape.corners]
    classes = list(dict.fromkeys([*(name for export in exports for name in export.classes), *drawn]))
    labels = {name: label for label, name in enumerate(classes)}
    own_ids = len({image.id for image in images} - {None}) == len(images)
    draft = Draft(files[0], classes, range(1, len(classes) + 1))
    splits = []
    for export in exports:
        for image, file, split in export.located():
            position = draft.add_image(file or image.name, image.size, image.id if own_ids else None)
            splits.append(split)
            if image.faulty or not file:
                draft.left_out.add(position)
                continue
            for name, corners, ignore in objects(
                image.shapes, f"{image.name!r} in {export.path}", reading.findings
            ):
                draft.add_box(position, labels[name], corners, ignore)
    return split_draft(draft, splits, reading)


class _Export:
    def __init__(self, path: Path, reading: Reading) -> None:
        self.path, self.reading = path, reading
        self.classes: list[str] = []
        self.images: list[_Image] = []
        self.frames: dict[int, _Image] = {}
        self.subset, self.size, self.tasks = "", (0, 0), 0
        if parse_xml(path, MAX_CVAT_BYTES, self.element).tag != "annotations":
            raise UserError(f"{path} is not CVAT's XML, whose top element is <annotations>. {_AS_IMAGES}")
        if self.frames:
            self.add_frames()
        if not self.images:
            raise UserError(f"{path} has no <image> and no <track>, as CVAT's XML does. {_AS_IMAGES}")

    def element(self, element: Element) -> None:
        try:
            if element.tag == "meta":
                self.meta(element)
            elif element.tag == "image":
                self.image(element)
            elif element.tag == "track":
                self.track(element)
        except ValueError as error:
            place = f"{element.tag} {element.get('id', '')}".strip()
            problem = f"{self.path}, {place:.60}: {error}. Mend or remove it."
            if element.tag != "image":
                raise UserError(problem) from None
            self.reading.findings.fault(element.get("name") or place, problem)

    def meta(self, meta: Element) -> None:
        for label in meta.iterfind(".//labels/label"):
            if text_at(label, "type") not in _WITHOUT_AREA and not text_at(label, "parent"):
                self.classes.append(text(label.findtext("name"), "a label's name"))
        self.subset = text_at(meta, "task/subset") or text_at(meta, "job/subset") or ""
        self.size = declared_size(*(text_at(meta, f".//original_size/{key}") for key in ("width", "height")))
        self.tasks = len(meta.findall(".//tasks/task"))

    def image(self, element: Element) -> None:
        id = element.get("id", "").strip()
        image = _Image(
            text(element.get("name"), "name"),
            declared_size(element.get("width"), element.get("height")),
            int(id) if id.isdecimal() else None,
            element.get("subset") or self.subset,
        )
        self.images.append(image)
        for shape in element:
            self.add(image, shape, shape.get("label"))

    def track(self, track: Element) -> None:
        """Every frame of a track is written, with the interpolated ones."""
        for shape in track:
            if shape.tag != "attribute":
                frame = int(number(shape.get("frame"), "frame"))
                blank = _Image(f"frame_{frame:06d}", self.size, frame, track.get("subset") or self.subset)
                self.add(self.frames.setdefault(frame, blank), shape, track.get("label"))

    def add(self, image: _Image, element: Element, label: str | None) -> None:
        try:
            if not flag(element.get("outside"), "outside"):
                image.shapes.append(_shape(element, text(label, "label")))
        except ValueError as error:
            image.faulty = True
            self.reading.findings.fault(
                image.name, f"{self.path}, a {element.tag} of {image.name!r}: {error}. Mend or remove it."
            )

    def add_frames(self) -> None:
        """Tracks name no file, and a frame with no track is not mentioned: the images give both."""
        tree = self.reading.images
        near = [file for file in tree.images if file.is_relative_to(coco_root(self.path))] or tree.images
        files = [(int(match[1]), file) for file in near if (match := _FRAME.fullmatch(file.stem.lower()))]
        if self.images or self.tasks > 1 or not files or len(dict(files)) < len(files):
            raise UserError(
                f"{self.path} holds tracks, which are read only for one task, with its frames as "
                f"frame_000000.png and so on. {_AS_IMAGES}"
            )
        subset = next(iter(self.frames.values())).subset
        for frame, file in files:
            self.frames.setdefault(frame, _Image("", self.size, frame, subset)).name = str(file.absolute())
        present = dict(files)
        self.images = [
            image for frame, image in sorted(self.frames.items()) if frame in present or image.shapes
        ]

    def located(self) -> list[tuple[_Image, Path | None, str | None]]:
        """Return each image, its file and its split. A project has a folder of images for each subset."""
        tree, subsets = self.reading.images, dict[str, list[_Image]]()
        for image in self.images:
            subsets.setdefault(image.subset, []).append(image)
        roots = [coco_root(self.path), tree.root] if tree is self.reading.tree else [tree.root]
        own_split = split_named(self.path.stem, anywhere=True) or self.reading.tree.split_of(self.path)
        located = []
        for subset, images in subsets.items():
            split = split_named(subset, anywhere=True) or own_split
            inner = portable(subset) or self.path.stem
            places = [["images", inner], [inner], ["images"], []]
            folders = [found for root in roots for parts in places if (found := existing(root, parts))]
            files = tree.locate([image.name for image in images], folders, split, self.path)
            located += [(image, file, split) for image, file in zip(images, files, strict=True)]
        return located


def _shape(element: Element, name: str) -> Shape:
    def numbers(*keys: str) -> list[float]:
        return [number(element.get(key), key) for key in keys]

    kind = element.tag
    if kind in _WITHOUT_AREA:
        return Shape(name, None, kind)
    attributes = (each for each in element.iterfind("attribute") if each.get("name") in _IGNORED)
    ignore = any((each.text or "").strip().lower() in ("true", "1", "yes") for each in attributes)
    degrees = number(element.get("rotation") or 0, "rotation")
    group = None if element.get("group_id", "").strip() in ("", "0") else element.get("group_id")
    if kind == "box":
        x1, y1, x2, y2 = numbers("xtl", "ytl", "xbr", "ybr")
        return box_shape(name, (x1, y1, x2, y2), degrees, ignore)
    if kind == "ellipse":
        x, y, a, b = numbers("cx", "cy", "rx", "ry")
        return Shape(name, turned((x - a, y - b, x + a, y + b), degrees, ellipse=True), kind, ignore)
    if kind == "mask":
        x, y, width, height = numbers("left", "top", "width", "height")
        return Shape(name, (x, y, x + width, y + height), kind, ignore, group)
    if kind != "polygon":
        raise ValueError("that kind of shape is not known")
    points = [point.split(",") for point in element.get("points", "").strip(" ;").split(";")]
    if any(len(point) != 2 for point in points):
        raise ValueError("points must be x,y;x,y and so on")
    values = [number(value, "a coordinate") for point in points for value in point]
    return Shape(name, enclosing(values), kind, ignore, group)


CVAT = Reader("cvat", "CVAT XML", _find, _read, (".xml",))
