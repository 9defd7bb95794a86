"""Whether a file starts as a video does, and whether it ends before its own structure says that it does.

FFmpeg takes the end of a cut-off file for the end of the video, and a count of frames proves nothing, since
a trimmed video holds frames that it does not show. The common containers are made of parts that each
declare their length, so a file is cut off if its last part is longer than what is left.
"""

from collections.abc import Callable, Iterator
from pathlib import Path

from tgrd.predicting.video.library import is_multipart_jpeg

_MP4_BOXES = (b"ftyp", b"styp", b"moov", b"moof", b"mdat", b"mfra", b"sidx", b"free", b"wide", b"uuid")
_MATROSKA = bytes.fromhex("1a45dfa3")
_ASF = bytes.fromhex("3026b2758e66cf11"), bytes.fromhex("3626b2758e66cf11")  # its header, and its data
_HEAD = 24  # bytes that hold the length of a part, in any of the containers
_PICTURE_BRANDS = (b"avi", b"hei", b"hev", b"mif", b"msf", b"crx")  # AVIF, HEIC and CR3 are boxes like MP4's
_PACKETS = ((188, 0), (192, 4))  # a transport stream's length and place of the mark: plain, and with a time
_OPEN_LENGTH = 0xFFFFFFFF  # of an AVI that was written to a pipe


def starts_as_video(path: Path) -> bool:
    """Tell by the first bytes, for the common containers. A file that cannot be read gives False."""
    try:
        with path.open("rb") as file:
            start = file.read(1024)
    except OSError:
        return False
    if start[4:8] == b"ftyp":
        return not start[8:].startswith(_PICTURE_BRANDS)
    is_avi = start.startswith(b"RIFF") and start[8:12] == b"AVI "
    is_transport = (
        any(start[sync::packet][:5] == b"GGGGG" for packet, sync in _PACKETS) and start[:3] != b"GIF"
    )
    others = (_MATROSKA, _ASF[0], b"FLV\x01", b"\0\0\1\xba")  # the last is an MPEG program stream
    return is_avi or is_transport or start.startswith(others) or is_multipart_jpeg(start)


def is_cut_off(path: Path) -> bool:
    """Tell for MP4, QuickTime, Matroska, WebM, AVI, ASF, FLV and transport streams. Others give False."""
    size = path.stat().st_size
    with path.open("rb") as file:
        start = file.read(1024)
    for packet, sync in _PACKETS:
        if start[sync::packet][:4] == b"GGGG":
            return size % packet != 0
    length_of = _measure_for(start)
    return length_of is not None and any(end > size for _, end in _parts(path, length_of))


def lacks_index(path: Path) -> bool:
    """Tell whether an MP4 or QuickTime file lacks a whole `moov` box, which a camera writes last."""
    size = path.stat().st_size
    whole = {head[4:8] for head, end in _parts(path, _mp4_box) if end <= size}
    return bool(whole) and b"moov" not in whole


def _parts(path: Path, length_of: Callable[[bytes], int]) -> Iterator[tuple[bytes, int]]:
    """Yield each part's first bytes and its end, up to anything unknown, such as a camera's notes."""
    end, size = 0, path.stat().st_size
    with path.open("rb") as file:
        while end < size:
            file.seek(end)
            if not (length := length_of(head := file.read(_HEAD))):
                return
            end += length
            yield head, end


def _measure_for(start: bytes) -> Callable[[bytes], int] | None:
    """Return the function that tells a part's length from its first bytes, or 0 if they start none."""
    measures = (_mp4_box, _avi_chunk, _asf_object)
    if start.startswith(_MATROSKA):
        return _matroska_element
    if start.startswith(b"FLV"):
        return _flv_tag
    return next((measure for measure in measures if measure(start)), None)


def _mp4_box(head: bytes) -> int:
    length = int.from_bytes(head[:4]) if head[4:8] in _MP4_BOXES else 0
    return int.from_bytes(head[8:16]) if length == 1 else length


def _avi_chunk(head: bytes) -> int:
    length = int.from_bytes(head[4:8], "little")
    return 8 + length if head.startswith(b"RIFF") and length != _OPEN_LENGTH else 0


def _asf_object(head: bytes) -> int:
    return int.from_bytes(head[16:24], "little") if head.startswith(_ASF) else 0


def _flv_tag(head: bytes) -> int:
    if head.startswith(b"FLV"):
        return int.from_bytes(head[5:9]) + 4
    return 15 + int.from_bytes(head[1:4]) if head[0] in (8, 9, 18) else 0  # sound, picture or metadata


def _matroska_element(head: bytes) -> int:
    """A live recording leaves the length of its segment and clusters open, so those are stepped into."""
    head = head.ljust(_HEAD, b"\x80")
    name = 9 - head[0].bit_length()  # a number's leading zeros say how many bytes it has
    digits = 9 - head[name].bit_length()
    if name > 4 or digits > 8:
        return 0
    unknown = (1 << 7 * digits) - 1
    length = int.from_bytes(head[name : name + digits]) & unknown
    return name + digits + (0 if length == unknown else length)
