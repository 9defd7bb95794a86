"""Image files: finding them, checking them, and decoding them to upright RGB."""

import hashlib
import io
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from tgrd.common.errors import UserError

MAX_PIXELS = 160_000_000
MAX_IMAGE_BYTES = 1 << 30
IMAGE_SUFFIXES = frozenset(
    {".jpg", ".jpeg", ".jpe", ".jfif", ".mpo", ".png", ".bmp", ".gif", ".webp", ".avif", ".tif", ".tiff"}
    | {".jp2", ".pbm", ".pgm", ".ppm"}
)

_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "WEBP", "TIFF", "PPM", "JPEG2000", "AVIF")
_LEFTOVERS = frozenset({"__macosx", "@eadir", "$recycle.bin", "__pycache__", "thumbs.db", "desktop.ini"})
_UPRIGHT = {  # by EXIF orientation
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
# What Pillow's decoders raise on damaged data.
_DAMAGE = (OSError, SyntaxError, ValueError, EOFError, LookupError, TypeError, RuntimeError, struct.error)


class ImageFacts(NamedTuple):
    width: int  # after EXIF rotation
    height: int
    orientation: int  # EXIF: 1 is upright, 5 to 8 swap width and height
    digest: int  # 64 bits of a hash of the file's bytes


def open_rgb(path: Path, at_least: tuple[int, int] | None = None) -> Image.Image:
    """The decoded image, upright and 8-bit RGB. Transparency is dropped.

    Given `at_least` (upright width, height), a JPEG may come back reduced, but never below that size.
    """
    with _opened(path, path) as image:
        orientation = _orientation(image)
        if at_least:
            width, height = (max(1, side) for side in at_least)
            image.draft(None, (height, width) if orientation > 4 else (width, height))
        image.load()
        rgb = to_rgb(image)
        turned_by_pillow = image.format == "TIFF"
        return rgb if orientation == 1 or turned_by_pillow else rgb.transpose(_UPRIGHT[orientation])


def inspect_image(path: Path, verify: bool = True) -> ImageFacts:
    """Size, orientation and digest, from one read. With `verify`, a file that does not decode is an error."""
    with _explained(path):
        if path.stat().st_size > MAX_IMAGE_BYTES:
            raise UserError(f"{path} is larger than the limit of {MAX_IMAGE_BYTES >> 30} GiB. Reduce it.")
        data = path.read_bytes()
    with _opened(io.BytesIO(data), path) as image:
        orientation = _orientation(image)
        width, height = image.size
        if orientation > 4 and image.format != "TIFF":  # Pillow gives a TIFF's size upright already
            width, height = height, width
        if verify:
            image.draft(None, (1, 1))  # a JPEG at an eighth of its size: every byte, in half the time
            image.load()
    return ImageFacts(width, height, orientation, int.from_bytes(hashlib.sha256(data).digest()[:8]))


def find_images(folder: Path) -> list[Path]:
    """Every image under a folder, in an order that does not depend on the file system."""
    return [path for path in find_files(folder) if path.suffix.lower() in IMAGE_SUFFIXES]


def find_files(folder: Path) -> list[Path]:
    """Every file under a folder, sorted, following links, without hidden files and systems' leftovers."""
    with _explained(folder):
        return list(_walk(folder, frozenset()))


def name_bytes(name: str | Path) -> bytes:
    """A file's name as the system stores it; UTF-8 where the locale cannot spell it."""
    try:
        return os.fsencode(name)
    except UnicodeEncodeError:
        return str(name).encode(errors="surrogateescape")


def readable(name: str) -> str:
    """A file's name with the accents that an ASCII locale left as raw bytes."""
    return name.encode(errors="surrogateescape").decode(errors="surrogateescape")


def _walk(folder: Path, above: frozenset[Path]) -> Iterator[Path]:
    real = folder.resolve()
    if real in above:
        return
    with os.scandir(folder) as entries:
        listing = sorted((entry.name, entry.is_dir()) for entry in entries)
    for name, is_folder in listing:
        if name.startswith((".", "~$")) or name.lower() in _LEFTOVERS or name == "lost+found":
            continue
        if is_folder:
            yield from _walk(folder / name, above | {real})
        else:
            yield folder / name


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise UserError(f"{path} is missing. Restore it, or mend the path.") from None
    except Image.DecompressionBombError:
        raise _too_large(path) from None
    except UnidentifiedImageError:
        raise UserError(f"{path} is not an image of a known format. Replace or remove it.") from None
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.errno:
            raise UserError(f"{error.filename or path} cannot be read: {error.strerror}.") from None
        raise UserError(f"{path} is truncated or damaged ({error}). Replace or remove it.") from None


@contextmanager
def _opened(source: Path | io.BytesIO, path: Path) -> Iterator[Image.Image]:
    with _explained(path), Image.open(source, formats=_FORMATS) as image:
        if image.width * image.height > MAX_PIXELS:
            raise _too_large(path)
        yield image


def _too_large(path: Path) -> UserError:
    return UserError(
        f"{path} has more pixels than the limit of {MAX_PIXELS:,}. Reduce it, or cut it into tiles."
    )


def _orientation(image: Image.Image) -> int:
    if "exif" not in image.info and image.format not in ("TIFF", "AVIF"):
        return 1
    try:
        orientation = image.getexif().get(ExifTags.Base.Orientation)
    except _DAMAGE:  # viewers show an image with unreadable EXIF as it is stored
        return 1
    return int(orientation) if orientation in _UPRIGHT else 1


def to_rgb(image: Image.Image) -> Image.Image:
    if image.mode == "RGB":
        return image
    if image.mode.startswith(("I", "F")):
        values = np.nan_to_num(np.asarray(image, dtype=np.float32))
        white = 65535 if image.mode != "F" else 1 if values.max() <= 1 else 255
        scaled = values * (255 / max(white, values.max()))
        image = Image.fromarray(scaled.round().clip(0, 255).astype(np.uint8))
    elif "transparency" in image.info:
        image = image.convert("RGBA")
    return image.convert("RGB")
