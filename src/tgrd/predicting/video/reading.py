"""A video's frames, upright and with their times, decoded one at a time."""

import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

from PIL import Image

from tgrd.common.errors import UserError
from tgrd.common.text import refuse_lfs_pointer
from tgrd.data.images import is_animation
from tgrd.predicting.video.animation import AnimationReader
from tgrd.predicting.video.frames import Frame, FrameReader
from tgrd.predicting.video.library import open_container, pyav
from tgrd.predicting.video.truncation import is_cut_off, lacks_index

_USUAL_RATE = Fraction(25)  # FFmpeg's guess too, for a file that states none
_BARE = ("h264", "hevc", "mpegvideo", "mjpeg", "jpeg_pipe")  # streams with no container to state their rate
_LONG_GAP = 10  # seconds without a frame, from which FFmpeg too takes the clock to have jumped
# Colour matrices, by their numbers in H.273.
_BT709, _CONVERTED_MATRICES = 1, (0, 1, 2, 4, 5, 6, 7, 9)
_MATRIX_NAMES = {8: "YCgCo", 10: "BT.2020 with constant luminance", 11: "SMPTE 2085", 14: "ICtCp"}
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


class VideoReader(FrameReader):
    """An open video. Of several tracks it reads the one that a player shows."""

    def __init__(self, path: Path, container: Any, given_rate: Fraction | None = None) -> None:
        super().__init__(path, given_rate)
        cover = pyav().stream.Disposition.attached_pic
        self._tracks = [track for track in container.streams.video if not track.disposition & cover]
        if not self._tracks:
            raise _without_frames(path, "holds no video track. Give a file that has one.")
        best = container.streams.best("video")
        self._container, self._stream = container, best if best in self._tracks else self._tracks[0]
        if self._stream.codec_context is None:
            raise UserError(f"{path} is in a codec that PyAV cannot decode. Convert it to H.264.")
        self._stated_rate = Fraction(self._stream.guessed_rate or self._stream.average_rate or _USUAL_RATE)
        self.rate = given_rate or self._stated_rate
        self.is_rate_assumed = container.format.name in _BARE and not self._stream.codec_context.framerate
        self.seconds = None
        if (stated := self._stream.frames) < path.stat().st_size:  # else it is a pipe's placeholder
            self.seconds = _stated_seconds(container, self._stream)
            self.expected_frames = stated or round((self.seconds or 0) * self._stated_rate) or None
        self.is_cut_off = is_cut_off(path)
        self.first_damage: Fraction | None = None  # the time of the first fault that is not the cut
        self._gaps: list[tuple[Fraction, Fraction]] = []  # the start and length of each long one
        self._converter = pyav().video.reformatter.VideoReformatter()
        self._odd_colours: str | None = None  # a colour matrix that FFmpeg cannot convert

    def frames(self) -> Iterator[Frame]:
        aspect, turn = Fraction(self._stream.sample_aspect_ratio or 1), None
        for decoded, time, duration in self._timed():
            if not self.count:
                turn = _turn_of(decoded)
            if decoded.is_corrupt:
                self._damaged()
            image = self._image(decoded, "rgb24")
            if not self._shows_something:
                is_deep = any(part.bits > 8 for part in decoded.format.components)
                self._look_for_flaw(self._image(decoded, "gray16le") if is_deep else image)
            upright = image if turn is None else image.transpose(turn)
            yield self._next_frame(upright, time, duration, 1 / aspect if turn in _SIDEWAYS else aspect)
        if not self.count:
            raise _without_frames(self.path, "has no frame that decodes. Replace or remove it.")

    def warnings(self) -> list[str]:
        path, warnings = self.path, super().warnings()
        if len(self._tracks) > 1:
            warnings.append(
                f"{path} has {len(self._tracks)} video tracks. Track {self._tracks.index(self._stream)} was "
                "read, counting from 0, and no other. To predict track N, copy it to a file of its own with: "
                "ffmpeg -i VIDEO -map 0:v:N -c copy track.mkv"
            )
        if self._odd_colours:
            warnings.append(
                f"{path} is tagged with the colour matrix {self._odd_colours}, which FFmpeg cannot convert. "
                "It was read as BT.709. If the drawn video's colours are wrong, export it again as BT.709."
            )
        if self._gaps and not self.given_rate:
            start, length = map(float, self._gaps[0])
            more = f" (the first of {len(self._gaps):,} such gaps)" * (len(self._gaps) > 1)
            effect = "The drawn video stands still for that time. To space all frames evenly, give --fps."
            if self._closes_gaps:
                effect = "The gap was closed up, in the times and in the drawn video."
            warnings.append(
                f"The clock of {path} jumps by {length:,.1f} seconds after {start:,.1f} seconds{more}. "
                f"{effect}"
            )
        if self.is_cut_off:
            is_short = self.seconds and self.seconds > self.end and not self.given_rate
            whole = f" of {self.seconds:,.1f}" if is_short else ""
            warnings.append(
                f"{path} is cut off after {float(self.end):,.1f}{whole} seconds. The results are "
                f"those of the {self.count:,} frames that it has. For the rest, copy the file again."
            )
        if self.first_damage is not None:
            warnings.append(
                f"{path} is damaged, first at about {float(self.first_damage):,.1f} seconds. "
                "Frames that do not decode are left out, and those that follow them may be smeared."
            )
        return warnings

    @property
    def _closes_gaps(self) -> bool:
        """Whether files of this container can be put end to end, each with its own clock."""
        return bool(self._container.format.flags & pyav().format.Flags.ts_discont.value)

    def _timed(self) -> Iterator[tuple[Any, Fraction, Fraction]]:
        """Yield each decoded frame with its time and duration, by the file's own clock."""
        is_avi, tick = self._container.format.name == "avi", self._stream.time_base
        origin, time, end = None, Fraction(-1), Fraction(0)
        for decoded in self._decoded():
            # AVI stores no time of showing, and FFmpeg's guess at one follows the order of decoding.
            ticks = decoded.dts if is_avi else decoded.pts
            if ticks is None:
                time = end
            else:
                stated = ticks * tick
                if origin is None or stated - origin <= time:
                    origin = stated - end  # the start, or the clock was set back, as between joined files
                if (gap := stated - origin - end) > max(_LONG_GAP, 2 / self._stated_rate):
                    self._gaps.append((end, gap))
                    origin += gap if self._closes_gaps else 0
                time = stated - origin
            duration = (decoded.duration or 0) * tick
            if duration <= 0 or is_avi:
                duration = 1 / self._stated_rate
            end = time + duration
            yield decoded, time, duration

    def _image(self, decoded: Any, layout: str) -> Image.Image:
        if (matrix := int(decoded.colorspace)) not in _CONVERTED_MATRICES:
            self._odd_colours = _MATRIX_NAMES.get(matrix, f"number {matrix}")
            decoded.colorspace = _BT709
        try:
            return Image.fromarray(self._converter.reformat(decoded, format=layout).to_ndarray())
        except (pyav().FFmpegError, OSError) as error:
            raise UserError(
                f"{self.path} has pixels ({decoded.format.name}) that FFmpeg cannot convert to RGB: "
                f"{error.strerror}. Convert it to H.264."
            ) from None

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
def read_video(path: Path, rate: Fraction | None = None) -> Iterator[FrameReader]:
    """Open a video or an animation, or say why it is not one. `rate` replaces the file's frame rate."""
    if is_animation(path):
        yield AnimationReader(path, rate)
        return
    with ExitStack() as stack:
        try:
            container = stack.enter_context(open_container(path))
        except (pyav().FFmpegError, OSError) as error:
            if isinstance(error, PermissionError):
                raise UserError(f"{path} cannot be read: {error.strerror}.") from None
            raise _without_frames(path, "is not a video of a known format. Replace or remove it.") from None
        yield VideoReader(path, container, rate)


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
