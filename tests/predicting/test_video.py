from fractions import Fraction
from pathlib import Path

import av
import cv2
import numpy as np
import pytest

from tests.predicting.clips import clip, cut, scene
from tgrd.common.errors import UserError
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


def difference(one, other):
    return np.abs(np.asarray(one, float) - np.asarray(other, float)).mean()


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
    for share in (0.613, 0.871):
        frames, video = read(cut(clip(name, **KINDS[name]), share))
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
