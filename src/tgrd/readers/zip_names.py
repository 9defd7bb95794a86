"""The names of a zip's entries, whichever system and language packed it."""

import json
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress

_UTF8_NAME, ENCRYPTED = 0x800, 0x1  # an entry's flags
_UNICODE_PATH = 0x7075  # an extra field: a version, the CRC of the plain name, and the name in UTF-8
# macOS packs names in UTF-8 without saying so, and Windows in the code page of its language.
_CODE_PAGES = (
    "utf-8",
    *("cp437", "cp850", "cp852", "cp857", "cp866", "cp737", "cp775", "cp862", "cp720", "cp874", "cp1258"),
    *("gbk", "cp932", "cp949", "cp950", "cp1252", "cp1251"),
)
_LABELS = (".json", ".ndjson", ".xml", ".yaml", ".yml", ".txt")
_MOST_FILES, _MOST_BYTES, _MOST_NAMES = 200, 4 << 20, 50  # that are looked at to tell the code page


def entry_names(archive: zipfile.ZipFile) -> list[str]:
    """Return each entry's name. Where the zip does not say how its names are encoded, its own labels may."""
    stated = [_stated_name(entry) for entry in archive.filelist]
    unknown = [_raw(entry) for entry, name in zip(archive.filelist, stated, strict=True) if name is None]
    page = _code_page(unknown, archive) if unknown else "utf-8"
    pairs = zip(archive.filelist, stated, strict=True)
    return [(name or _decoded(_raw(entry), page)).partition("\0")[0] for entry, name in pairs]


def _decoded(name: bytes, page: str) -> str:
    try:
        return name.decode(page)
    except UnicodeError:
        return name.decode("cp437")  # the format's own, which spells any bytes


def _raw(entry: zipfile.ZipInfo) -> bytes:
    return entry.orig_filename.encode("cp437")


def _stated_name(entry: zipfile.ZipInfo) -> str | None:
    if entry.flag_bits & _UTF8_NAME:
        return entry.orig_filename
    # A program that renames an entry may leave the field behind, and its CRC then no longer fits.
    start = struct.pack("<BI", 1, zlib.crc32(_raw(entry)))
    unicode = [field[5:] for field in _fields(entry.extra, _UNICODE_PATH) if field.startswith(start)]
    for name in filter(None, unicode):
        with suppress(UnicodeError):
            return name.decode()
    return entry.orig_filename if entry.orig_filename.isascii() else None


def _fields(extra: bytes, wanted: int) -> Iterator[bytes]:
    while len(extra) >= 4:
        kind, length = struct.unpack_from("<HH", extra)
        if kind == wanted:
            yield extra[4 : 4 + length]
        extra = extra[4 + length :]


def _code_page(names: list[bytes], archive: zipfile.ZipFile) -> str:
    """Return the code page that spells the most names as the label files do, or UTF-8 if none does."""
    text = _label_text(archive)

    def mentions(page: str) -> int:
        parts = dict.fromkeys(part for name in names for part in _decoded(name, page).split("/"))
        stems = [part.rpartition(".")[0] or part for part in parts if not part.isascii()]
        sample = stems[:: len(stems) // _MOST_NAMES + 1]
        return sum(stem.encode() in text or json.dumps(stem)[1:-1].encode() in text for stem in sample)

    return max(_CODE_PAGES, key=mentions)


def _label_text(archive: zipfile.ZipFile) -> bytes:
    """Return the start of the largest files that may name images."""
    entries = [entry for entry in archive.filelist if entry.filename.lower().endswith(_LABELS)]
    pieces, left = [], _MOST_BYTES
    for entry in sorted(entries, key=lambda entry: -entry.file_size)[:_MOST_FILES]:
        if left and not entry.flag_bits & ENCRYPTED:
            with archive.open(entry) as file:
                pieces.append(file.read(min(left, _MOST_BYTES // 4)))
            left -= len(pieces[-1])
    return b"\n".join(pieces)
