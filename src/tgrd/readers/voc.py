"""Pascal VOC: one XML file for each image."""

import math
import re
from contextlib import suppress
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element

from tgrd.common.errors import UserError
from tgrd.readers.per_image import Annotation, read_pairs
from tgrd.readers.reader import Reader, Reading
from tgrd.readers.shapes import Corners, Shape, box_shape, enclosing, overlap, rotation_attribute
from tgrd.readers.tree import fold
from tgrd.readers.values import declared_size, flag, number, text
from tgrd.readers.xml_files import parse_xml, root_tag, text_at

MAX_XML_BYTES = 4 << 20

_COORDINATE = re.compile(r"[xy]\d*")
_BLANK = re.compile(r"|0(\.0*)?|unspecified|unknown")


def _find(reading: Reading) -> list[Path]:
    """Return every XML file, if any is VOC's, or is too damaged to tell and lies where VOC's do."""
    files = reading.ending(".xml")
    for file in files:
        tag = root_tag(file)
        if tag == "annotation" or (
            not tag and (file.parent.name.lower() == "annotations" or fold(file.stem) in reading.images.stems)
        ):
            return files
    return []


def _annotation(path: Path) -> Annotation | None:
    """Read one VOC file, or return None for other XML. Parts, such as a person's hands, are not objects."""
    if root_tag(path) == "annotations":  # CVAT's, which may be far larger than the limit
        return None
    root = parse_xml(path, MAX_XML_BYTES)
    if root.tag != "annotation":
        return None
    place = "size"
    try:
        size = declared_size(
            text_at(root, "size/width") or text_at(root, "imagesize/ncols"),
            text_at(root, "size/height") or text_at(root, "imagesize/nrows"),
        )
        shapes: list[Shape] = []
        repairs: list[str] = []
        for index, element in enumerate(root.iter("object"), start=1):
            place = f"object {index}"
            shapes += _shapes(element, repairs)
    except ValueError as error:
        raise UserError(f"{path}, {place}: {error}. Mend or remove it.") from None
    return Annotation(text_at(root, "filename") or "", size, shapes, repairs)


def _shapes(element: Element, repairs: list[str]) -> list[Shape]:
    """Return an object's boxes, of which there is nearly always one.

    What had to be mended is added to `repairs`.
    """
    if _is_blank(element) or flag(text_at(element, "deleted"), "deleted"):  # LabelMe keeps deleted objects
        repairs.append("empty or deleted object skipped")
        return []
    name = text(text_at(element, "name"), "name")
    difficult = flag(text_at(element, "difficult"), "difficult")
    boxes = [box for box in (*element.findall("bndbox"), *element.findall("segm/box")) if _has_text(box)]
    polygons = [polygon for polygon in element.findall("polygon") if _has_text(polygon)]
    if not boxes and (turned := element.find("robndbox")) is not None:  # roLabelImg, in radians
        x, y, width, height, angle = _numbers(turned, "cx", "cy", "w", "h", "angle")
        corners = x - width / 2, y - height / 2, x + width / 2, y + height / 2
        return [box_shape(name, corners, math.degrees(angle), difficult)]
    if not boxes and polygons:
        return [Shape(name, _enclosing(polygons), "polygon", difficult)]
    if not boxes:
        raise ValueError("xmin is missing, as it has no bndbox and no polygon")
    attributes = {text_at(each, "name"): each for each in element.findall("attributes/attribute")}
    degrees = rotation_attribute(text_at(attributes["rotation"], "value")) if "rotation" in attributes else 0
    corners_of_boxes = [_corners(box) for box in boxes]
    if len(boxes) > 1:
        repairs.append("object with several boxes read as several objects")
    elif polygons:
        with suppress(ValueError):  # the polygon is not needed
            if overlap(enclosing(corners_of_boxes[0]), _enclosing(polygons)) < 0.5:
                repairs.append("box read, though its polygon lies elsewhere")
    return [box_shape(name, corners, degrees, difficult) for corners in corners_of_boxes]


def _is_blank(element: Element) -> bool:
    """Tell whether an object has no name and no place, like the template that tools write for a negative."""
    values = (value.strip().lower() for value in element.itertext())
    return not text_at(element, "name") and not element.attrib and all(map(_BLANK.fullmatch, values))


def _has_text(element: Element) -> bool:
    return any(value.strip() for value in element.itertext())


def _numbers(element: Element, *keys: str) -> list[float]:
    return [number(text_at(element, key), key) for key in keys]


def _corners(box: Element) -> Corners:
    if box.find("xmin") is None and box.find("x1") is not None:  # two corners, or the four of a turned box
        return _enclosing([box])
    x1, y1, x2, y2 = _numbers(box, "xmin", "ymin", "xmax", "ymax")
    return x1, y1, x2, y2


def _enclosing(polygons: list[Element]) -> Corners:
    """Enclose points that are given as x1, y1, x2 and so on, or each as an x and a y, as LabelMe does."""
    parts = [part for polygon in polygons for part in polygon.iter() if _COORDINATE.fullmatch(part.tag)]
    xs, ys = ([number(part.text, part.tag) for part in parts if part.tag[0] == axis] for axis in "xy")
    if len(xs) != len(ys) or len(xs) < 2:
        raise ValueError("its points must be x1, y1, x2, y2 and so on, with as many of x as of y")
    return min(xs), min(ys), max(xs), max(ys)


VOC = Reader("voc", "Pascal VOC XML", _find, partial(read_pairs, _annotation, "Pascal VOC"))
