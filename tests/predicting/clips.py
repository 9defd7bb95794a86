"""Small videos as cameras and converters write them."""

from fractions import Fraction
from pathlib import Path

import av
import numpy as np

SIZE = (96, 64)


def scene(number, size=SIZE):
    """Grey noise, with a red top left corner and a green square that moves right."""
    pixels = np.random.default_rng(number).integers(100, 140, (size[1], size[0], 1), np.uint8).repeat(3, 2)
    pixels[:16, :24] = (220, 30, 30)
    pixels[32:56, 2 * number : 2 * number + 24] = (30, 200, 60)
    return pixels


def clip(name, times=None, codec="libx264", size=SIZE, pixels="yuv420p", prepare=None, sound=0, **options):
    """Frames at `times` in milliseconds, by default 20 at 25 a second, and `sound` seconds of silence."""
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(path.absolute()), "w", options=options) as container:
        stream = container.add_stream(codec, rate=25, width=size[0], height=size[1], pix_fmt=pixels)
        if codec != "libx264":
            stream.bit_rate = 2_000_000  # or their frames are hard to tell apart
        if times is not None:
            stream.codec_context.time_base = Fraction(1, 1000)
        if prepare:
            prepare(stream)
        track = container.add_stream("aac", rate=8000, layout="mono") if sound else None
        for number, time in enumerate(range(0, 800, 40) if times is None else times):
            frame = av.VideoFrame.from_ndarray(scene(number, size), format="rgb24")
            frame.pts, frame.time_base = time, Fraction(1, 1000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
        if track:
            silence = av.AudioFrame.from_ndarray(np.zeros((1, 8000 * sound), np.float32), "fltp", "mono")
            silence.sample_rate, silence.pts = 8000, 0
            container.mux(track.encode(silence) + track.encode(None))
    return path


def cut(path, share):
    data = path.read_bytes()
    path.write_bytes(data[: int(len(data) * share)])
    return path
