"""Pascal VOC: one XML file for each image."""

import math
from pathlib import Path
from xml.etree.ElementTree import Element

from tgrd.common.errors import UserError
from tgrd.readers.draft import Draft
from tgrd.readers.per_image import Annotation, read_pairs
from tgrd.readers.reader import Reader, Reading
from tgrd.readers.shapes import Shape, box_shape, rotation_attribute
from tgrd.readers.tree import fold
from tgrd.readers.values import declared_size, flag, number, text
from tgrd.readers.xml_files import parse_xml, root_tag, text_at

MAX_XML_BYTES = 4 << 20


def _find(reading: Reading) -> list[Path]:
    """Every XML file, if any is VOC's, or is too damaged to tell and lies where VOC's do."""
    files = reading.ending(".xml")
    for file in files:
        tag = root_tag(file)
        if tag == "annotation" or (
            not tag and (file.parent.name.lower() == "annotations" or fold(file.stem) in reading.images.stems)
        ):
            return files
    return []


def _read(files: list[Path], reading: Reading) -> dict[str, Draft]:
    return read_pairs(files, _annotation, "Pascal VOC", reading)


def _annotation(path: Path) -> Annotation | None:
    """None for XML of another kind. Parts of objects, such as a person's hands, are not objects."""
    if root_tag(path) == "annotations":  # CVAT's, which may be far larger than the limit
        return None
    root = parse_xml(path, MAX_XML_BYTES)
    if root.tag != "annotation":
        return None
    place = "size"
    try:
        size = declared_size(text_at(root, "size/width"), text_at(root, "size/height"))
        shapes = []
        for index, element in enumerate([*root.findall("object"), *root.findall("objects/object")], start=1):
            place = f"object {index}"
            shapes.append(_shape(element))
    except ValueError as error:
        raise UserError(f"{path}, {place}: {error}. Mend or remove it.") from None
    return Annotation(text_at(root, "filename") or "", size, shapes)


def _shape(element: Element) -> Shape:
    def numbers(box: str, *keys: str) -> list[float]:
        return [number(text_at(element, f"{box}/{key}"), key) for key in keys]

    if element.find("bndbox") is None and element.find("robndbox") is not None:  # roLabelImg, in radians
        x, y, width, height, angle = numbers("robndbox", "cx", "cy", "w", "h", "angle")
        x1, y1, x2, y2 = x - width / 2, y - height / 2, x + width / 2, y + height / 2
        degrees = math.degrees(angle)
    else:
        if element.find("bndbox") is None and element.find("polygon") is not None:
            raise ValueError("it has a polygon and no bndbox, as in LabelMe's XML, which is not read")
        x1, y1, x2, y2 = numbers("bndbox", "xmin", "ymin", "xmax", "ymax")
        attributes = {text_at(each, "name"): each for each in element.findall("attributes/attribute")}
        degrees = (
            rotation_attribute(text_at(attributes["rotation"], "value")) if "rotation" in attributes else 0
        )
    difficult = flag(text_at(element, "difficult"), "difficult")
    return box_shape(text(text_at(element, "name"), "name"), (x1, y1, x2, y2), degrees, difficult)


VOC = Reader("voc", "Pascal VOC XML", _find, _read)
