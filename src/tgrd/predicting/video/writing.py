"""Writing frames as H.264 in MP4, which players and browsers all show."""

from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ImageOps

from tgrd.common.errors import UserError
from tgrd.common.files import atomic
from tgrd.predicting.video.frames import Frame
from tgrd.predicting.video.library import open_container, pyav

_MARK = "Drawn by tgrd predict"  # the file's comment
_TICK = Fraction(1, 90_000)  # seconds; the usual frame rates are whole numbers of these
_BT709, _LIMITED_RANGE = 1, 1  # FFmpeg's numbers for the colours of HD video
# Without B-frames, which reorder frames, an MP4 of variable rate states its length exactly.
_X264 = {"preset": "veryfast", "crf": "20", "bf": "0"}


class VideoWriter:
    """Takes frames in order and shows each at its own time, so a variable frame rate is kept."""

    def __init__(self, container: Any, rate: Fraction) -> None:
        self._container = container
        self._stream = container.add_stream("h264", rate=rate, options=_X264, time_base=_TICK)
        self._converter = pyav().video.reformatter.VideoReformatter()
        self._size: tuple[int, int] | None = None
        self._last_tick = -1

    def add(self, frame: Frame) -> None:
        """The first frame sets the video's size. A later one of another size is fitted into it."""
        if self._size is None:
            self._start(frame)
        image = frame.image
        if self._size and image.size != self._size:
            image = ImageOps.pad(image, self._size)
        pixels = np.asarray(image)
        if image.width % 2 or image.height % 2:  # H.264 keeps colour for squares of 2 × 2 pixels
            pixels = np.pad(pixels, ((0, image.height % 2), (0, image.width % 2), (0, 0)), mode="edge")
        picture = self._converter.reformat(
            pyav().VideoFrame.from_ndarray(pixels, format="rgb24"),
            format="yuv420p",
            dst_colorspace=_BT709,
            dst_color_range=_LIMITED_RANGE,
        )
        self._last_tick = max(self._last_tick + 1, round(frame.time / _TICK))
        picture.pts, picture.time_base = self._last_tick, _TICK
        picture.duration = round(frame.duration / _TICK)
        self._container.mux(self._stream.encode(picture))

    def _start(self, frame: Frame) -> None:
        self._size, encoder = frame.image.size, self._stream.codec_context
        encoder.width, encoder.height = (side + side % 2 for side in self._size)
        encoder.pix_fmt, encoder.sample_aspect_ratio = "yuv420p", frame.pixel_aspect
        encoder.colorspace, encoder.color_range = _BT709, _LIMITED_RANGE

    def finish(self) -> None:
        """Write the frames that the encoder still holds."""
        self._container.mux(self._stream.encode(None))


@contextmanager
def write_video(path: Path, rate: Fraction) -> Iterator[VideoWriter]:
    """Write a video of about `rate` frames a second. It replaces `path` only if the block succeeds."""
    av = pyav()
    try:
        with (
            atomic(path) as scratch,
            av.open(str(scratch.absolute()), "w", "mp4", options={"movflags": "+faststart"}) as container,
        ):
            container.metadata["comment"] = _MARK
            writer = VideoWriter(container, rate)
            yield writer
            writer.finish()
    except av.FFmpegError as error:
        raise UserError(f"{path} cannot be written: {error.strerror}.") from None


def is_our_video(path: Path) -> bool:
    """Tell whether `write_video` wrote this file."""
    try:
        with open_container(path) as container:
            return container.metadata.get("comment") == _MARK
    except (pyav().FFmpegError, OSError):
        return False
