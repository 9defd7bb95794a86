"""Importing PyAV, which only videos need, and opening a file with it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tgrd.common.errors import UserError
from tgrd.detectors.teachers.foreign import library

REQUIREMENT = "av>=18"  # the `video` extra, which pip cannot find by name without a checkout
# FFmpeg goes by a file's content, and would also follow a playlist to other files and to the network.
_CONTAINERS = (
    "mov,matroska,avi,asf,flv,ogg,mpeg,mpegts,mpegvideo,mxf,dv,dhav,yuv4mpegpipe,mjpeg,jpeg_pipe,h264,hevc"
)


def pyav() -> Any:
    """Return the module `av`, or an error that says how to install it."""
    return library("av", "A video", f'"{REQUIREMENT}"')


@contextmanager
def open_container(path: Path) -> Iterator[Any]:
    """Open a video file for reading. Python opens it, so that FFmpeg never takes its name for an address."""
    options = {"format_whitelist": _CONTAINERS}
    with path.open("rb") as file:
        kind = "mjpeg" if is_multipart_jpeg(file.read(1024)) else None  # its parser skips the parts' headers
        file.seek(0)
        with pyav().open(file, "r", kind, container_options=options, metadata_errors="replace") as container:
            yield container


def is_multipart_jpeg(start: bytes) -> bool:
    """Tell whether a file with these first bytes is a web camera's stream of JPEGs, saved as it came."""
    return start.lstrip().startswith((b"--", b"HTTP/")) and b"image/jpeg" in start.lower()


def has_pyav() -> bool:
    try:
        pyav()
    except UserError:
        return False
    return True
