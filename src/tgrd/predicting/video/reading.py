"""A video's frames, upright and with their times, decoded one at a time."""

import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

from PIL import Image

from tgrd.common.errors import UserError
from tgrd.common.text import refuse_lfs_pointer
from tgrd.predicting.video.library import open_container, pyav
from tgrd.predicting.video.truncation import is_cut_off, lacks_index

_USUAL_RATE = Fraction(25)  # FFmpeg's guess too, for a file that states none
_UPRIGHT = {  # by the rounded entries a, b, c, d of a display matrix, which takes x, y to ax + cy, bx + dy
    (-1, 0, 0, 1): Image.Transpose.FLIP_LEFT_RIGHT,
    (1, 0, 0, -1): Image.Transpose.FLIP_TOP_BOTTOM,
    (-1, 0, 0, -1): Image.Transpose.ROTATE_180,
    (0, -1, 1, 0): Image.Transpose.ROTATE_90,
    (0, 1, -1, 0): Image.Transpose.ROTATE_270,
    (0, 1, 1, 0): Image.Transpose.TRANSPOSE,
    (0, -1, -1, 0): Image.Transpose.TRANSVERSE,
}
_SIDEWAYS = {turn for (a, *_), turn in _UPRIGHT.items() if not a}


class Frame(NamedTuple):
    image: Image.Image  # upright RGB
    number: int  # from 0
    time: Fraction  # seconds since the first frame, always rising
    duration: Fraction  # seconds
    pixel_aspect: Fraction  # a pixel's width over its height, as a player shows it


class VideoReader:
    """An open video. Once `frames` has run out, the attributes say how much was read and what was amiss."""

    def __init__(self, path: Path, container: Any) -> None:
        cover = pyav().stream.Disposition.attached_pic
        if not (streams := [one for one in container.streams.video if not one.disposition & cover]):
            raise _without_frames(path, "holds no video track. Give a file that has one.")
        best = container.streams.best("video")
        self.path, self._container, self._stream = path, container, best if best in streams else streams[0]
        if self._stream.codec_context is None:
            raise UserError(f"{path} is in a codec that PyAV cannot decode. Convert it to H.264.")
        self.rate = Fraction(self._stream.guessed_rate or self._stream.average_rate or _USUAL_RATE)
        self.seconds = _stated_seconds(container, self._stream)
        self.expected_frames = self._stream.frames or round((self.seconds or 0) * self.rate) or None
        self.count = 0  # frames given so far
        self.end = Fraction(0)  # the time at which the last of them ends
        self.is_cut_off = is_cut_off(path)
        self.first_damage: Fraction | None = None  # the time of the first fault that is not the cut

    def frames(self) -> Iterator[Frame]:
        """Yield every frame that decodes, in the order in which it is shown. It is an error if none does."""
        converter = pyav().video.reformatter.VideoReformatter()
        aspect = Fraction(self._stream.sample_aspect_ratio or 1)
        turn, origin, time = None, None, Fraction(-1)
        for decoded in self._decoded():
            if not self.count:
                turn = _turn_of(decoded)
            image = Image.fromarray(converter.reformat(decoded, format="rgb24").to_ndarray())
            # AVI stores no time of showing, and FFmpeg's guess at one follows the order of decoding.
            ticks = decoded.dts if self._container.format.name == "avi" else decoded.pts
            stated = None if ticks is None else ticks * self._stream.time_base
            if stated is not None and (origin is None or stated - origin <= time):
                origin = stated - self.end  # the start, or the clock was set back, as between joined files
            time = self.end if stated is None else stated - origin
            duration = (decoded.duration or 0) * self._stream.time_base
            if duration <= 0 or self._container.format.name == "avi":
                duration = 1 / self.rate
            if decoded.is_corrupt:
                self._damaged()
            self.count, self.end = self.count + 1, time + duration
            upright = image if turn is None else image.transpose(turn)
            is_sideways = turn in _SIDEWAYS
            yield Frame(upright, self.count - 1, time, duration, 1 / aspect if is_sideways else aspect)
        if not self.count:
            raise _without_frames(self.path, "has no frame that decodes. Replace or remove it.")

    def _decoded(self) -> Iterator[Any]:
        """Go on past a packet that does not decode, and end with the frames that the decoder still holds."""
        for packet in self._packets():
            try:
                yield from self._stream.decode(packet)
            except pyav().FFmpegError:
                self._damaged()

    def _packets(self) -> Iterator[Any]:
        """Yield the track's packets but for a last one that is cut in two, then None to flush the decoder."""
        held = None
        try:
            for packet in self._container.demux(self._stream):
                if packet.size:
                    if held is not None:
                        yield held
                    held = packet
        except (pyav().FFmpegError, IndexError):  # PyAV's IndexError: damage that looks like a new track
            self.is_cut_off = True
        hides_halves = self._container.format.name in ("mpegts", "asf")  # no packet is marked as cut in two
        if held is not None and (held.is_corrupt or (self.is_cut_off and hides_halves)):
            self.is_cut_off = True
        elif held is not None:
            yield held
        yield None

    def _damaged(self) -> None:
        if self.first_damage is None:
            self.first_damage = self.end


@contextmanager
def read_video(path: Path) -> Iterator[VideoReader]:
    """Open a video file, or say why it is not one."""
    with ExitStack() as stack:
        try:
            container = stack.enter_context(open_container(path))
        except (pyav().FFmpegError, OSError) as error:
            if isinstance(error, PermissionError):
                raise UserError(f"{path} cannot be read: {error.strerror}.") from None
            raise _without_frames(path, "is not a video of a known format. Replace or remove it.") from None
        yield VideoReader(path, container)


def inspect_video(path: Path) -> None:
    """Raise the error that reading would, unless the file has a frame that decodes."""
    with read_video(path) as video:
        next(video.frames())


def _without_frames(path: Path, otherwise: str) -> UserError:
    """Return the error for a file that gives no frame, with the cause where its bytes show one."""
    with path.open("rb") as file:
        head = file.read(64)
    refuse_lfs_pointer(head, path)
    if not head:
        return UserError(f"{path} is empty, not a video. Replace or remove it.")
    if lacks_index(path):
        return UserError(
            f"{path} is cut off before its index (the `moov` box), without which no frame of an MP4 or MOV "
            "file can be decoded. Copy it again, or rebuild the index with a tool such as untrunc."
        )
    if is_cut_off(path):
        return UserError(f"{path} is cut off before its first whole frame. Copy it again.")
    return UserError(f"{path} {otherwise}")


def _stated_seconds(container: Any, stream: Any) -> float | None:
    """Return the length that the file states, if it does."""
    if stream.duration:
        return float(stream.duration * stream.time_base)
    return container.duration / pyav().time_base if container.duration else None


def _turn_of(frame: Any) -> Image.Transpose | None:
    """Return how to turn a frame upright. A phone stores what its sensor saw, and a matrix for the player."""
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return None
    a, b, _, c, d, *_ = struct.unpack("9i", bytes(matrix))
    across, down = max(abs(a), abs(b), 1), max(abs(c), abs(d), 1)
    return _UPRIGHT.get((round(a / across), round(b / across), round(c / down), round(d / down)))
