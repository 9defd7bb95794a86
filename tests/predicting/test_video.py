from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import av
import cv2
import numpy as np
import pytest
from PIL import Image

from tests.predicting.clips import clip, cut, scene
from tgrd.common.errors import UserError
from tgrd.data.pixels import Flaw
from tgrd.predicting.video.reading import inspect_video, read_video
from tgrd.predicting.video.writing import write_video

KINDS = {
    "indexed-first.mp4": {"movflags": "+faststart"},
    "fragments.mp4": {"movflags": "frag_keyframe+empty_moov", "frag_duration": "200000"},
    "a.mov": {"movflags": "+faststart", "codec": "mpeg4"},
    "a.mkv": {},
    "live.mkv": {"live": "1"},
    "a.webm": {"codec": "libvpx"},
    "a.avi": {},
    "jpegs.avi": {"codec": "mjpeg", "pixels": "yuvj420p"},
    "a.ts": {},
    "a.m2ts": {},
    "a.flv": {},
    "a.wmv": {"codec": "wmv2"},
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path):
    with read_video(path) as video:
        return list(video.frames()), video


def copy(path):
    with read_video(path) as video, write_video(Path("copy.mp4"), video.rate) as writer:
        for frame in video.frames():
            writer.add(frame)
    return Path("copy.mp4")


def by_opencv(path):
    """Each frame's time in milliseconds and its pixels, which OpenCV turns upright by itself."""
    capture, frames = cv2.VideoCapture(str(path)), []
    while (pixels := capture.read()[1]) is not None:
        frames.append((capture.get(cv2.CAP_PROP_POS_MSEC), pixels[..., ::-1]))
    return frames


def difference(pixels, other):
    return np.abs(np.asarray(pixels, float) - np.asarray(other, float)).mean()


@pytest.mark.parametrize("name", [*KINDS, "plain.mp4", "bare.h264"])
def test_a_whole_file_gives_every_frame_in_order_and_no_complaint(name):
    frames, video = read(clip(name, **KINDS.get(name, {})))
    assert [(frame.number, frame.time) for frame in frames] == [(n, Fraction(n, 25)) for n in range(20)]
    for frame in frames:
        assert np.argmin([difference(frame.image, scene(n)) for n in range(20)]) == frame.number
    assert not video.is_cut_off and video.first_damage is None


@pytest.mark.parametrize("name", KINDS)
def test_a_cut_off_file_gives_the_frames_that_it_has(name):
    whole = {frame.time: frame.image for frame in read(clip(name, **KINDS[name]))[0]}
    for share in (0.871, 0.704):  # of one encoding, since x264 does not always give the same bytes
        frames, video = read(cut(Path(name), share))
        assert video.is_cut_off and video.first_damage is None
        assert len(frames) >= max(1, len(by_opencv(name)) - 1)  # OpenCV may also give the half frame
        assert all(frame.image in whole.values() for frame in frames)


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
def test_longer_sound_a_trimmed_start_and_appended_notes_are_not_a_cut(name):
    path = clip(name, times=range(-200, 600, 40), sound=3)
    path.write_bytes(path.read_bytes() + b"\x00\x00\x01\x0aSEFH notes of a camera")
    frames, video = read(path)
    assert len(frames) == len(by_opencv(path)) and not video.is_cut_off


def test_frames_after_damage_are_still_read():
    path = clip("a.avi", codec="mjpeg", pixels="yuvj420p")
    with av.open(path) as container:
        packet = list(container.demux())[10]
    path.write_bytes(path.read_bytes().replace(bytes(packet), bytes(packet.size)))
    frames, video = read(path)
    assert [frame.time * 25 for frame in frames] == [n for n in range(20) if n != 10]
    assert video.first_damage == Fraction(10, 25) and not video.is_cut_off


@pytest.mark.parametrize("degrees", [90, 180, 270])
def test_a_phones_rotation_is_applied_once(degrees):
    path = clip("a.mov", prepare=lambda stream: stream.set_display_rotation(degrees))
    upright = by_opencv(path)[0][1]
    assert difference(upright, np.rot90(scene(0), degrees // 90)) < 8
    assert difference(read(path)[0][0].image, upright) < 2
    assert difference(by_opencv(copy(path))[0][1], upright) < 5


@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
def test_a_mirrored_video_is_read_as_it_is_shown(degrees):
    path = clip("a.mp4", prepare=lambda stream: stream.set_display_rotation(degrees, hflip=True))
    assert difference(read(path)[0][0].image, np.rot90(scene(0), degrees // 90)[:, ::-1]) < 8


def test_a_variable_frame_rate_is_kept():
    times = [500, 533, 566, 700, 710, 1900, 1933]
    path = clip("a.mkv", times)
    assert [frame.time * 1000 for frame in read(path)[0]] == [time - 500 for time in times]
    assert [time + 500 for time, _ in by_opencv(copy(path))] == pytest.approx(times)


def test_odd_sizes_are_padded_and_not_scaled():
    path = clip("a.mp4", size=(97, 65), pixels="yuv444p")
    assert read(path)[0][0].image.size == (97, 65)
    pixels = by_opencv(copy(path))[0][1]
    assert pixels.shape == (66, 98, 3) and difference(pixels[:65, :97], scene(0, (97, 65))) < 8


@pytest.mark.parametrize("pixels", ["yuv420p", "yuvj420p", "yuv420p10le"])
def test_colours_survive_reading_and_writing(pixels):
    path = clip("a.mp4", pixels=pixels)
    for file in (path, copy(path)):
        assert read(file)[0][0].image.getpixel((8, 6)) == pytest.approx((220, 30, 30), abs=6)
        assert read(file)[0][0].image.getpixel((10, 44)) == pytest.approx((30, 200, 60), abs=6)


def test_wide_pixels_stay_wide_also_when_turned():
    def prepare(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(2)
        stream.set_display_rotation(90)

    with av.open(copy(clip("a.mp4", prepare=prepare))) as container:
        assert container.streams.video[0].sample_aspect_ratio == Fraction(1, 2)


def test_joined_recordings_may_change_size_and_restart_their_clock():
    path = Path("both.ts")
    path.write_bytes(clip("a.ts").read_bytes() + clip("b.ts", size=(64, 96)).read_bytes())
    frames, _ = read(path)
    assert [frame.image.size for frame in frames] == [(96, 64)] * 20 + [(64, 96)] * 20
    assert [frame.time * 25 for frame in frames] == list(range(40))
    assert [pixels.shape for _, pixels in by_opencv(copy(path))] == [(64, 96, 3)] * 40


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"", "is empty"),
        (lambda: b"<html>Not found</html>", "not a video of a known format"),
        (lambda: b"ffconcat version 1.0\nfile other.mkv\n", "not a video of a known format"),
        (lambda: cut(clip("whole.mp4"), 0.7).read_bytes(), "cut off before its index"),
        (lambda: clip("whole.mkv").read_bytes()[:700], "cut off before its first whole frame"),
        (lambda: clip("sound.mp4", times=[], sound=1).read_bytes(), "holds no video track"),
    ],
)
def test_a_file_without_frames_is_explained(content, message):
    clip("other.mkv")
    Path("a.mp4").write_bytes(content())
    with pytest.raises(UserError, match=f"a.mp4 .*{message}"):
        inspect_video(Path("a.mp4"))


def bare(name, codec, rate=10, pixels="yuv420p", frames=None, format=None, file=None, **codec_options):
    """Four frames at `rate` a second, which take their times from that alone."""
    with av.open(file or name, "w", format) as container:
        stream = container.add_stream(codec, rate, codec_options, width=96, height=64, pix_fmt=pixels)
        for frame in frames or [av.VideoFrame.from_ndarray(scene(n), format="rgb24") for n in range(4)]:
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return Path(name)


def times_and_warnings(path, rate=None):
    with read_video(path, rate) as video:
        return [frame.time for frame in video.frames()], " ".join(video.warnings())


TENTHS = [Fraction(n, 10) for n in range(4)]


@pytest.mark.parametrize("name", ["a.gif", "a.png", "a.webp", "a.avif"])
def test_an_animation_gives_every_frame_at_its_own_time(name):
    first, *others = (Image.fromarray(scene(4 * n)) for n in range(4))
    first.save(name, save_all=True, append_images=others, duration=[100, 50, 200, 100])
    frames, video = read(Path(name))
    assert [frame.time * 1000 for frame in frames] == [0, 100, 150, 350] and not video.warnings()
    for frame in frames:
        assert np.argmin([difference(frame.image, scene(4 * n)) for n in range(4)]) == frame.number
    assert [time for time, _ in by_opencv(copy(Path(name)))] == pytest.approx([0, 100, 150, 350])


def test_a_cut_off_animation_gives_the_frames_that_it_has():
    first, *others = (Image.fromarray(scene(n)) for n in range(4))
    first.save("a.gif", save_all=True, append_images=others, duration=100)
    times, warnings = times_and_warnings(cut(Path("a.gif"), 0.6))
    assert times == TENTHS[:2] and "cut off or damaged after frame 1" in warnings


@pytest.mark.parametrize(
    ("name", "codec", "options", "is_stated"),
    [
        ("a.mjpeg", "mjpeg", {"pixels": "yuvj420p"}, False),
        ("a.mjpg", "mjpeg", {"pixels": "yuvj420p", "format": "mpjpeg"}, False),
        ("a.h265", "libx265", {"x265-params": "vui-timing-info=0:log-level=none:pools=none"}, False),
        ("a.h264", "libx264", {}, True),
    ],
)
def test_a_rate_that_is_assumed_is_said_and_can_be_given(name, codec, options, is_stated):
    times, warnings = times_and_warnings(bare(name, codec, **options))
    assert times == (TENTHS if is_stated else [Fraction(n, 25) for n in range(4)])
    assert ("25 frames a second was assumed" in warnings and "--fps" in warnings) != is_stated
    assert times_and_warnings(Path(name), Fraction(5)) == ([2 * time for time in TENTHS], "")


def test_a_clock_that_jumps_ahead_is_named_and_closed_up_only_between_recordings():
    times = [0, 40, 3_600_000, 3_600_040]
    parts = [clip(f"{at}.ts", times[at : at + 2]).read_bytes() for at in (0, 2)]
    Path("both.ts").write_bytes(b"".join(parts))
    read_times, warnings = times_and_warnings(Path("both.ts"))
    assert read_times[-1] < 1 and len(read_times) == 4 and "jumps by 3,599.9 seconds" in warnings
    read_times, warnings = times_and_warnings(clip("pause.mkv", times))
    assert [time * 1000 for time in read_times] == times and "stands still" in warnings


@pytest.mark.parametrize(("span", "is_flat"), [(1000, True), (50_000, False)])
def test_sixteen_bits_that_become_flat_get_the_warning_of_an_image(span, is_flat):
    values = (7000 + np.random.default_rng(0).integers(0, span, (64, 96))).astype(np.uint16)
    frames = [av.VideoFrame.from_ndarray(values, format="gray16le") for _ in range(2)]
    _, warnings = times_and_warnings(bare("a.mkv", "ffv1", pixels="gray16le", frames=frames))
    assert (Flaw.FLAT.value in warnings) == is_flat


@pytest.mark.parametrize(("matrix", "name"), [(8, "YCgCo"), (14, "ICtCp"), (12, "number 12")])
def test_a_colour_matrix_that_cannot_be_converted_is_named(matrix, name):
    path = clip("a.mp4", [0, 40], prepare=lambda stream: setattr(stream.codec_context, "colorspace", matrix))
    frames, video = read(path)
    assert len(frames) == 2 and difference(frames[0].image, scene(0)) < 10 and name in video.warnings()[0]


def test_a_second_track_is_named():
    with av.open("two.mp4", "w") as container:
        for stream in [container.add_stream("mpeg4", 10, width=96, height=64) for _ in range(2)]:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(scene(0))) + stream.encode(None))
    assert "has 2 video tracks. Track 0 was read" in times_and_warnings(Path("two.mp4"))[1]


@pytest.mark.parametrize(
    ("format", "codec"), [("avi", "mpeg4"), ("asf", "wmv2"), ("matroska", "mpeg4"), ("flv", "flv")]
)
def test_a_file_that_was_written_to_a_pipe_is_whole(format, codec):
    with Path("piped").open("wb") as file:
        bare("piped", codec, format=format, file=SimpleNamespace(write=file.write))
    frames, video = read(Path("piped"))
    assert len(frames) == 4 and not video.warnings() and (video.expected_frames or 0) <= 4
