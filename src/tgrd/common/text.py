"""Users' text files, however they were saved. A fault is a UserError that names the file and the line."""

import codecs
import gc
import json
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tgrd.common.errors import UserError
from tgrd.common.progress import note

MAX_TEXT_BYTES = 256 << 20
MAX_JSON_BYTES = 2 << 30
MAX_YAML_BYTES = 1 << 20
MAX_YAML_VALUES = 100_000  # with every alias expanded
MAX_DEPTH = 64

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["'](?!utf)([\w.-]+)""", re.IGNORECASE)
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")
_guessed_folders: set[Path] = set()
_split_letters: set[Path] = set()  # files in which a stray byte is followed by a backslash


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """Return the text with `\\n` line ends and no byte-order mark, from a file of at most `limit` bytes.

    In unmarked text, what is not UTF-8 is read as Windows-1252, with a note, as that is a guess.
    """
    with within_memory(path):
        text = _decode(_read_bytes(path, limit), path).lstrip("\ufeff").rstrip("\0\x1a")
        if "\0" in text:
            raise UserError(f"{path} is not a text file, or is damaged. Save it again as UTF-8.")
        if "\r" in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


@contextmanager
def within_memory(path: Path) -> Iterator[None]:
    """A file inside the limits can still be too much for the machine."""
    try:
        yield
    except MemoryError:
        raise UserError(
            f"{path} is too large for the memory that is free. Split it, or allow more memory."
        ) from None


def absence(path: Path) -> str:
    """Why a file was not found, and the cure."""
    if os.path.islink(path):  # noqa: PTH114 - it takes any name
        return f"{path} is a link to {path.readlink()}, which is missing. Restore that, or mend the link."
    return f"{path} is missing. Restore it, or mend the path."


def refuse_lfs_pointer(head: bytes, path: Path) -> None:
    if head.startswith(b"version https://git-lfs."):
        raise UserError(f"{path} is a Git LFS pointer, not the file itself. Fetch it: git lfs pull")


def _read_bytes(path: Path, limit: int) -> bytes:
    try:
        size = path.stat().st_size
        if size <= limit:
            with path.open("rb") as file:
                pieces = [file.read(size)]  # `read` reserves all that it is asked for
                while size <= limit and (more := file.read(1 << 16)):  # a pipe has no size
                    pieces.append(more)
                    size += len(more)
    except OSError as error:
        if isinstance(error, FileNotFoundError) and path.is_symlink():
            raise UserError(absence(path)) from None
        raise UserError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if size > limit:
        raise UserError(f"{path} is larger than the limit of {limit >> 20} MiB. Is it the right file?")
    data = b"".join(pieces)
    refuse_lfs_pointer(data, path)
    return data


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:256:2], data[1:256:2]  # UTF-16 with no mark: ASCII has a zero in every other byte
    if 2 * odd.count(0) > len(odd) > 2 * even.count(0):
        return "utf-16-le"
    if 2 * even.count(0) > len(even) > 2 * odd.count(0):
        return "utf-16-be"
    declared = _XML_ENCODING.match(data[:256])
    return declared[1].decode() if declared else None


def _decode(data: bytes, path: Path) -> str:
    marked = _marked_encoding(data)
    _split_letters.discard(path)
    try:
        try:
            return data.decode(marked or "utf-8")
        except UnicodeDecodeError:
            if marked:
                raise
        text = data.decode(errors="surrogateescape")
        if re.search(r"[\udc80-\udcff]\\", text):
            _split_letters.add(path)
        text = _STRAY_BYTES.sub(_as_windows_1252, text)
    except (UnicodeError, LookupError):
        raise UserError(f"{path} is not valid {marked or 'utf-8'} text. Save it again as UTF-8.") from None
    if path.parent not in _guessed_folders:
        _guessed_folders.add(path.parent)
        note(
            f"note: {path} is not UTF-8 and was read as Windows-1252. If names look wrong, save it as UTF-8."
        )
    return text


def _as_windows_1252(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252")


def _blame_encoding(path: Path) -> None:
    """In Shift JIS, GBK and Big5, a letter's second byte can be a backslash, which then breaks the syntax."""
    if path in _split_letters:
        raise UserError(
            f"{path} is not UTF-8: its encoding seems to be a code page such as Shift JIS (cp932), GBK or "
            "Big5. Save it again as UTF-8."
        ) from None


def load_json(path: Path, object_hook: Callable[[dict], Any] | None = None) -> Any:
    """Parse JSON. `object_hook` sees each object as it ends, so it can discard what is not needed."""
    return parse_json(read_text(path, MAX_JSON_BYTES), path, object_hook)


def parse_json(text: str, path: Path, object_hook: Callable[[dict], Any] | None = None, line: int = 1) -> Any:
    """Parse text that starts at this line of a file."""
    collecting = gc.isenabled()
    gc.disable()  # parsing makes no cycles, and scanning millions of new objects doubles its time
    try:
        with within_memory(path):
            return json.loads(text, object_hook=object_hook, strict=False)
    except json.JSONDecodeError as error:
        _blame_encoding(path)
        raise UserError(
            f"{path}, line {line + error.lineno - 1}, column {error.colno}: not valid JSON ({error.msg}). "
            "Mend it there, or export the file again."
        ) from None
    except RecursionError:
        raise UserError(f"{path} is nested too deeply to be read. Is it the right file?") from None
    except ValueError:
        raise UserError(f"{path} holds a number too long to be read. Export the file again.") from None
    finally:
        if collecting:
            gc.enable()


def load_yaml(path: Path, *, as_text: bool = False) -> Any:
    """Parse YAML 1.2 as DVC does: `no` is text and `1e-06` a number. An empty file gives None.

    With `as_text` every scalar stays the text that was typed, such as `007` or `1.10`.
    """
    from ruamel.yaml import YAML, YAMLError

    text = read_text(path, MAX_YAML_BYTES)
    try:
        _check_yaml_limits(YAML(typ="safe", pure=True).parse(text), path)
        return YAML(typ="base" if as_text else "safe", pure=True).load(text)
    except (YAMLError, ValueError, TypeError, LookupError, AssertionError) as error:
        _blame_encoding(path)
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else str(path)
        problem = getattr(error, "problem", None) or str(error).partition("\n")[0]
        problem = problem.partition(" with value")[0]  # a duplicate key's values can be whole sections
        raise UserError(f"{place}: not valid YAML ({problem}). {_yaml_cure(problem)}") from None


def _yaml_cure(problem: str) -> str:
    if "duplicate" in problem:
        return "Keep one of the two."
    if "'\\t'" in problem:
        return "Use spaces, not tabs."
    if "unacceptable character" in problem:
        return "Save the file as UTF-8."
    if "escape" in problem:
        return "Put text with backslashes in single quotes."
    return "Check the indentation, quotes and brackets."


def _check_yaml_limits(events: Any, path: Path) -> None:
    """Count what the document would expand to, without building it."""
    from ruamel.yaml.events import AliasEvent, CollectionEndEvent, CollectionStartEvent, ScalarEvent

    total = 0
    sizes: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    for event in events:
        if isinstance(event, AliasEvent):
            total += sizes.get(event.anchor, 1)
        elif isinstance(event, ScalarEvent):
            sizes[event.anchor] = 1
            total += 1
        elif isinstance(event, CollectionStartEvent):
            sizes[event.anchor] = MAX_YAML_VALUES  # an alias inside its own anchor never ends
            opened.append((event.anchor, total))
            total += 1
        elif isinstance(event, CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = total - before
        if len(opened) > MAX_DEPTH or total > MAX_YAML_VALUES:
            raise UserError(
                f"{path}, line {event.start_mark.line + 1}: past the limit of {MAX_DEPTH} levels of nesting "
                f"or {MAX_YAML_VALUES:,} values with aliases expanded. Simplify the file."
            )
