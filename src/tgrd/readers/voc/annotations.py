"""One Pascal VOC XML file."""

import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from tgrd.common.errors import UserError
from tgrd.common.text import MAX_DEPTH, read_text
from tgrd.readers.values import declared_size, flag, number, text

MAX_XML_BYTES = 4 << 20

_BARE_AMPERSAND = re.compile(r"(<!\[CDATA\[.*?(?:\]\]>|\Z))|&(?!#?\w+;)", re.DOTALL)


@dataclass(frozen=True)
class Annotation:
    filename: str
    size: tuple[int, int]
    objects: list[tuple[str, list[float], bool]]  # class, corners as written, difficult


def read_annotation(path: Path) -> Annotation | None:
    """None for XML of another kind. Parts of objects, such as a person's hands, are not objects."""
    root = _parse(path)
    if root.tag == "annotations" and root.find("image") is not None:
        raise UserError(f"{path} is in CVAT's own format. Export the task as COCO, YOLO or Pascal VOC.")
    if root.tag != "annotation":
        return None
    place = "size"
    try:
        size = declared_size(_text(root, "size/width"), _text(root, "size/height"))
        objects = []
        for index, element in enumerate(root.findall("object"), start=1):
            place = f"object {index}"
            corners = [
                number(_text(element, f"bndbox/{key}"), key) for key in ("xmin", "ymin", "xmax", "ymax")
            ]
            difficult = flag(_text(element, "difficult"), "difficult")
            objects.append((text(_text(element, "name"), "name"), corners, difficult))
    except ValueError as error:
        raise UserError(f"{path}, {place}: {error}. Mend or remove it.") from None
    return Annotation(_text(root, "filename") or "", size, objects)


def _text(element: Element, path: str) -> str | None:
    return (element.findtext(path) or "").strip() or None


def _parse(path: Path) -> Element:
    """The document with lower-case tags and no namespaces."""
    source = read_text(path, MAX_XML_BYTES).lstrip()
    if "&" in source:  # scripts that write XML by hand leave the & in a path or a name unescaped
        source = _BARE_AMPERSAND.sub(lambda match: match[1] or "&amp;", source)
    try:
        root = fromstring(source)
    except ParseError as error:
        raise UserError(f"{path}: not valid XML ({error}). Mend it there, or export it again.") from None
    except DefusedXmlException:
        raise UserError(
            f"{path} declares XML entities, which are not expanded. Remove its DOCTYPE."
        ) from None
    level = [root]
    for _ in range(MAX_DEPTH):
        for element in level:
            element.tag = element.tag.rpartition("}")[2].lower()
        level = [child for element in level for child in element]
        if not level:
            return root
    raise UserError(f"{path} is nested past the limit of {MAX_DEPTH} levels. Is it the right file?")
