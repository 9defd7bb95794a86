"""XML as users have it: in any encoding, with bare ampersands, and never expanding an entity."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from tgrd.common.errors import UserError
from tgrd.common.text import MAX_DEPTH, read_text, within_memory
from tgrd.readers.tree import peek

_BARE_AMPERSAND = re.compile(r"(<!\[CDATA\[.*?(?:\]\]>|\Z))|&(?!#?\w+;)", re.DOTALL)
_FIRST_TAG = re.compile(rb"<(?:[\w.-]+:)?([a-z][\w.-]*)")
_COMMENT = re.compile(rb"<!--.*?(?:-->|\Z)", re.DOTALL)
_PIECE = 1 << 20


def root_tag(path: Path) -> str:
    """Return the root's tag in lower case, from the start of the file alone, or nothing if there is none."""
    found = _FIRST_TAG.search(_COMMENT.sub(b"", peek(path, 8192).lower()))
    return found[1].decode() if found else ""


def parse_xml(path: Path, limit: int, each: Callable[[Element], None] | None = None) -> Element:
    """Return the document with lower-case tags and no namespaces.

    `each` is handed the root's children one by one. They are then emptied, so that a large file fits.
    """
    source = read_text(path, limit).lstrip()
    parser = DefusedXMLParser(target=_Builder(path, each))
    try:
        with within_memory(path):
            if "&" in source:  # scripts that write XML by hand leave the & in a path or a name unescaped
                source = _BARE_AMPERSAND.sub(lambda match: match[1] or "&amp;", source)
            for start in range(0, len(source) or 1, _PIECE):
                parser.feed(source[start : start + _PIECE])
            return parser.close()
    except ParseError as error:
        raise UserError(f"{path}: not valid XML ({error}). Mend it there, or export it again.") from None
    except DefusedXmlException:
        raise UserError(
            f"{path} declares XML entities, which are not expanded. Remove its DOCTYPE."
        ) from None


def text_at(element: Element, path: str) -> str | None:
    return (element.findtext(path) or "").strip() or None


class _Builder(TreeBuilder):
    def __init__(self, path: Path, each: Callable[[Element], None] | None) -> None:
        super().__init__()
        self._path, self._each, self._depth = path, each, 0

    def start(self, tag: Any, attributes: Any, /) -> Element:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise UserError(
                f"{self._path} is nested past the limit of {MAX_DEPTH} levels. Is it the right file?"
            )
        return super().start(tag.rpartition("}")[2].lower(), attributes)

    def end(self, tag: str, /) -> Element:
        element = super().end(tag.rpartition("}")[2].lower())
        self._depth -= 1
        if self._depth == 1 and self._each:
            self._each(element)
            element.clear()
        return element
