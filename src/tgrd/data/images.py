"""Image files: finding them, checking them, and decoding them to upright RGB."""

import hashlib
import io
import os
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from PIL import ExifTags, Image, ImageSequence, UnidentifiedImageError

from tgrd.common.errors import UserError
from tgrd.common.text import absence, refuse_lfs_pointer, within_memory
from tgrd.data.pixels import Flaw, flaw_of, to_rgb

MAX_PIXELS = 160_000_000
MAX_IMAGE_BYTES = 1 << 30
HEIC_SUFFIXES = frozenset({".heic", ".heif", ".hif"})  # read only with the extra `heic`
HEIC_CURE = "Convert it to JPEG or PNG, or install a reader with: pip install pillow-heif"
IMAGE_SUFFIXES = HEIC_SUFFIXES | frozenset(
    {".jpg", ".jpeg", ".jpe", ".jfif", ".mpo", ".png", ".bmp", ".gif", ".webp", ".avif", ".tif", ".tiff"}
    | {".apng", ".jp2", ".pbm", ".pgm", ".ppm"}
)
UNSUPPORTED_SUFFIXES = frozenset(
    {".jxl", ".psd", ".svg", ".tga", ".exr", ".hdr", ".dcm", ".dicom", ".fits"}
    | {".dng", ".cr2", ".cr3", ".nef", ".arw", ".orf", ".raf", ".rw2"}
)

_HEIC_BRANDS = (b"ftypheic", b"ftypheix", b"ftyphevc", b"ftypmif1", b"ftypmsf1")
_JPEG_MARKER = re.compile(rb"\xff[^\x00\xd0-\xd7\xff]")  # one that starts a segment
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "WEBP", "TIFF", "PPM", "JPEG2000", "AVIF")
_ANIMATED = {".gif": "GIF", ".png": "PNG", ".apng": "PNG", ".webp": "WEBP", ".avif": "AVIF"}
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


class _Damaged(UserError):
    """The file is of a known format, but does not decode."""


class ImageFacts(NamedTuple):
    width: int  # after EXIF rotation
    height: int
    orientation: int  # EXIF: 1 is upright, 5 to 8 swap width and height
    digest: int  # 64 bits of a hash of the file's bytes
    unended: bool = False  # a whole JPEG that decodes only once it is given an end
    flaw: Flaw | None = None  # why its decoded pixels show little or nothing
    has_more: bool = False  # whether the file has further frames or pages, which `open_rgb` does not give


def open_rgb(path: Path, at_least: tuple[int, int] | None = None) -> Image.Image:
    """Return the decoded image, upright and 8-bit RGB. Transparency is dropped.

    Given `at_least` (upright width, height), a JPEG may come back reduced, but never below that size.
    """
    try:
        return _decoded(path, path, at_least)
    except _Damaged:
        if (mended := _with_an_end(_bytes_of(path), path)) is None:
            raise
        return _decoded(io.BytesIO(mended), path, at_least)


def _decoded(source: Path | io.BytesIO, path: Path, at_least: tuple[int, int] | None = None) -> Image.Image:
    with _opened(source, path) as image:
        orientation = _orientation(image)
        if at_least:
            width, height = (max(1, side) for side in at_least)
            image.draft(None, (height, width) if orientation > 4 else (width, height))
        image.load()
        rgb = to_rgb(image)
        turned_by_pillow = image.format == "TIFF"
        return rgb if orientation == 1 or turned_by_pillow else rgb.transpose(_UPRIGHT[orientation])


def open_frames(path: Path) -> Iterator[tuple[Image.Image, float]]:
    """Yield each frame of an animation as `open_rgb` gives the first, and its milliseconds, or 0 for none."""
    with _opened(path, path) as image:
        orientation = _orientation(image)
        for frame in ImageSequence.Iterator(image):
            rgb = to_rgb(frame.copy())
            yield (
                rgb.transpose(_UPRIGHT[orientation]) if orientation > 1 else rgb,
                frame.info.get("duration", 0),
            )


def is_animation(path: Path) -> bool:
    """Tell whether this is a GIF, PNG, WebP or AVIF of several frames. A file that does not open is not."""
    if path.suffix.lower() not in _ANIMATED:
        return False
    try:
        with _opened(path, path) as image:
            return image.format in _ANIMATED.values() and _has_more(image)
    except UserError:
        return False


def reads_heic() -> bool:
    """Let Pillow open HEIC, and tell whether the library for that is installed."""
    try:
        import pillow_heif
    except ImportError:
        return False
    pillow_heif.register_heif_opener(thumbnails=False)
    return True


def is_unsupported(path: Path) -> bool:
    """Tell whether a picture is in a format that is not decoded. HEIC is, unless no reader can open it."""
    if path.suffix.lower() not in HEIC_SUFFIXES:
        return path.suffix.lower() in UNSUPPORTED_SUFFIXES
    try:
        with _identified(path):
            return False
    except UnidentifiedImageError:
        return True
    except (*_DAMAGE, Image.DecompressionBombError):  # reading it will name the fault
        return False


def inspect_image(path: Path, verify: bool = True) -> ImageFacts:
    """Size, orientation and digest, from one read. With `verify`, a file that does not decode is an error."""
    data = _bytes_of(path)
    digest = int.from_bytes(hashlib.sha256(data).digest()[:8])
    try:
        return _measured(data, path, verify)._replace(digest=digest)
    except _Damaged:
        if _with_an_end(data, path) is None:
            raise
        return _measured(data, path, verify=False)._replace(digest=digest, unended=True)


def _bytes_of(path: Path) -> bytes:
    with _explained(path):
        if path.stat().st_size > MAX_IMAGE_BYTES:
            raise UserError(f"{path} is larger than the limit of {MAX_IMAGE_BYTES >> 30} GiB. Reduce it.")
        return path.read_bytes()


def _measured(data: bytes, path: Path, verify: bool) -> ImageFacts:
    with _opened(io.BytesIO(data), path) as image:
        orientation = _orientation(image)
        width, height = image.size
        if orientation > 4 and image.format != "TIFF":  # Pillow gives a TIFF's size upright already
            width, height = height, width
        flaw = None
        if verify:
            image.draft(None, (1, 1))  # a JPEG at an eighth of its size: every byte, in half the time
            flaw = flaw_of(image)
        if flaw and image.format in ("JPEG", "MPO"):  # fine detail may have been averaged away
            flaw = flaw_of(_decoded(io.BytesIO(data), path))
        return ImageFacts(width, height, orientation, 0, flaw=flaw, has_more=_has_more(image))


def _has_more(image: Image.Image) -> bool:
    """An MPO's further pictures do not count: they are a phone's preview, depth map or gain map."""
    try:
        return image.format != "MPO" and bool(getattr(image, "is_animated", False))
    except _DAMAGE:  # Pillow looks for a GIF's second frame
        return True


def _with_an_end(data: bytes, path: Path) -> bytes | None:
    """Return a JPEG that lacks only its end marker, made readable. None for any other damage.

    A decoder that meets the marker paints what is missing grey, so adding one proves nothing.
    The picture is whole if the bytes that follow it make no difference.
    """
    if not data.startswith(b"\xff\xd8"):
        return None
    try:
        with _opened(io.BytesIO(data), path) as image:
            end = b"\xff\xd9" if image.info.get("progressive") else b""  # else Pillow stops at the last row
            if end and not _has_every_scan(data, len(image.getbands())):
                return None
        endings = [data.removesuffix(b"\xff") + filler * 64 + end for filler in (b"\x00", b"\xaa", b"\xfe")]
        pictures = {hashlib.sha256(_decoded(io.BytesIO(each), path).tobytes()).digest() for each in endings}
    except _Damaged:
        return None
    return endings[0] if len(pictures) == 1 else None


def _has_every_scan(data: bytes, bands: int) -> bool:
    """Tell whether a progressive JPEG's scans reach the last bit of all 64 coefficients of each band."""
    finished: set[tuple[int, int]] = set()
    at = 2
    while marker := _JPEG_MARKER.search(data, at):
        at = marker.end() + int.from_bytes(data[marker.end() : marker.end() + 2])
        segment = data[marker.end() + 2 : at]
        if marker[0] == b"\xff\xda" and at < len(data) and len(segment) >= 6 and not segment[-1] & 15:
            finished |= {(band, k) for band in segment[1:-3:2] for k in range(segment[-3], segment[-2] + 1)}
    return len(finished) == 64 * bands


def find_images(folder: Path) -> list[Path]:
    """Return every image under a folder, in an order that does not depend on the file system."""
    return [
        path
        for path in find_files(folder)
        if path.suffix.lower() in IMAGE_SUFFIXES and not is_unsupported(path)
    ]


def find_files(
    folder: Path,
    prune: Callable[[Path, list[str]], bool] | None = None,
    on_leftover: Callable[[Path], None] | None = None,
) -> list[Path]:
    """Return every file under a folder, sorted, following links, without hidden files and systems' leftovers.

    `prune` sees each folder below, with the names in it, and says whether to leave it out.
    `on_leftover` is given each hidden or leftover file or folder.
    """

    def walk(folder: Path, above: frozenset[Path]) -> Iterator[Path]:
        real = folder.resolve()
        if real in above:
            return
        with os.scandir(folder) as entries:
            listing = sorted((entry.name, _is_folder(entry)) for entry in entries)
        if above and prune and prune(folder, [name for name, _ in listing]):
            return
        for name, is_folder in listing:
            if is_leftover(name):
                if on_leftover:
                    on_leftover(folder / name)
            elif is_folder:
                yield from walk(folder / name, above | {real})
            else:
                yield folder / name

    with _explained(folder):
        return list(walk(folder, frozenset()))


def is_leftover(name: str) -> bool:
    return name.startswith((".", "~$")) or name.lower() in _LEFTOVERS or name == "lost+found"


def name_bytes(name: str | Path) -> bytes:
    """Return a file's name as the system stores it; UTF-8 where the locale cannot spell it."""
    try:
        return os.fsencode(name)
    except UnicodeEncodeError:
        return str(name).encode(errors="surrogateescape")


def readable(name: str) -> str:
    """Return a file's name with the accents that an ASCII locale left as raw bytes."""
    return name.encode(errors="surrogateescape").decode(errors="surrogateescape")


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # a link that leads back to itself
        return False


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        with within_memory(path):
            yield
    except FileNotFoundError:
        raise UserError(absence(path)) from None
    except Image.DecompressionBombError:
        raise _too_large(path) from None
    except UnidentifiedImageError:
        raise _unidentified(path) from None
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.errno:
            raise UserError(f"{error.filename or path} cannot be read: {error.strerror}.") from None
        raise _Damaged(f"{path} is truncated or damaged ({error}). Replace or remove it.") from None


def _unidentified(path: Path) -> UserError:
    with path.open("rb") as file:
        head = file.read(64)
    refuse_lfs_pointer(head, path)
    if not head:
        return UserError(f"{path} is empty, not an image. Replace or remove it.")
    if head[4:12] in _HEIC_BRANDS or path.suffix.lower() in HEIC_SUFFIXES:
        if not reads_heic():
            return UserError(f"{path} is in an unsupported format, HEIC. {HEIC_CURE}")
        return UserError(f"{path} is an unsupported kind of HEIC, or is damaged. Convert it to JPEG or PNG.")
    if path.suffix.lower() in UNSUPPORTED_SUFFIXES:
        kind = path.suffix[1:].upper()
        return UserError(f"{path} is in an unsupported format, {kind}. Convert it to JPEG or PNG.")
    return UserError(f"{path} is not an image of a known format. Replace or remove it.")


@contextmanager
def _opened(source: Path | io.BytesIO, path: Path) -> Iterator[Image.Image]:
    with _explained(path), _identified(source) as image:
        if image.width * image.height > MAX_PIXELS:
            raise _too_large(path)
        yield image


def _identified(source: Path | io.BytesIO) -> Image.Image:
    try:
        return Image.open(source, formats=_FORMATS)
    except UnidentifiedImageError:
        if not reads_heic():
            raise
        return Image.open(source, formats=["HEIF"])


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
