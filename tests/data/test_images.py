import struct
import zlib

import numpy as np
import pytest
from PIL import Image, ImageOps

from tests.readers.samples import lay_out, picture, put
from tgrd.common.errors import UserError
from tgrd.data.images import find_images, inspect_image, open_rgb


@pytest.mark.parametrize(
    ("mode", "value", "ending", "expected"),
    [
        ("1", 1, "png", (255, 255, 255)),
        ("L", 90, "jpg", (90, 90, 90)),
        ("LA", (90, 255), "png", (90, 90, 90)),
        ("P", (10, 200, 30), "png", (10, 200, 30)),
        ("RGBA", (10, 200, 30, 255), "png", (10, 200, 30)),
        ("CMYK", (255, 0, 0, 0), "jpg", (0, 255, 255)),
        ("I;16", 100 * 257, "png", (100, 100, 100)),
        ("I;16", 100 * 257, "tif", (100, 100, 100)),
        ("F", 0.2, "tif", (51, 51, 51)),
    ],
)
def test_every_mode_becomes_rgb(tmp_path, mode, value, ending, expected):
    Image.new(mode, (8, 8), value).save(tmp_path / f"a.{ending}")
    image = open_rgb(tmp_path / f"a.{ending}")
    assert (image.mode, image.getpixel((3, 3))) == ("RGB", expected)


@pytest.mark.parametrize("ending", ["jpg", "png", "webp", "tif"])
@pytest.mark.parametrize("orientation", range(1, 10))
def test_rotation_is_pillows(tmp_path, ending, orientation):
    path = picture(tmp_path / f"a.{ending}", orientation=orientation)
    with path.open("rb") as file:
        expected = ImageOps.exif_transpose(Image.open(file))
    np.testing.assert_array_equal(open_rgb(path), expected)
    assert inspect_image(path)[:2] == expected.size == ((20, 40) if 5 <= orientation <= 8 else (40, 20))


def test_a_jpeg_decodes_smaller_but_never_too_small(tmp_path):
    assert open_rgb(picture(tmp_path / "a.jpg", (320, 80)), at_least=(70, 15)).size == (80, 20)
    assert open_rgb(picture(tmp_path / "b.jpg", (320, 80), orientation=6), at_least=(15, 70)).size == (20, 80)


@pytest.mark.parametrize("ending", ["jpg", "png"])
@pytest.mark.parametrize("read", [open_rgb, inspect_image])
def test_bad_files_are_named(tmp_path, ending, read):
    path = picture(tmp_path / f"a.{ending}")
    for content, message in ((path.read_bytes()[:-300], "truncated"), (b"<html>", "not an image")):
        with pytest.raises(UserError, match=f"a.{ending} is {message}"):
            read(put(path, content))
    with pytest.raises(UserError, match="is missing"):
        read(tmp_path / "gone.jpg")


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
@pytest.mark.parametrize("side", [13_000, 1_000_000])
def test_too_many_pixels_are_refused_from_the_header(tmp_path, side):
    data = picture(tmp_path / "a.png").read_bytes()
    header = b"IHDR" + struct.pack(">II", side, side) + data[24:29]
    put(tmp_path / "a.png", data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:])
    with pytest.raises(UserError, match="limit of 160,000,000"):
        open_rgb(tmp_path / "a.png")


def test_finding_skips_leftovers_and_survives_a_loop_of_links(tmp_path):
    names = ["b.JPG", "a/c.png", "._b.JPG", "__MACOSX/b.JPG", ".ipynb_checkpoints/b.jpg", "notes.txt"]
    lay_out(tmp_path, dict.fromkeys(names, b""))
    (tmp_path / "a/loop").symlink_to(tmp_path)
    assert find_images(tmp_path) == [tmp_path / "a/c.png", tmp_path / "b.JPG"]


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_blocks": 1}], ids=str)
def test_a_jpeg_without_its_end_marker_is_whole_but_a_shorter_one_is_not(tmp_path, options):
    path, mended = tmp_path / "a.jpg", 0
    for seed in range(4):
        open_rgb(picture(tmp_path / f"{seed}.png")).save(path, **options)
        whole, data = np.asarray(Image.open(path)), path.read_bytes()
        for lost in (1, 2):
            mended += inspect_image(put(path, data[:-lost])).unended
            np.testing.assert_array_equal(open_rgb(path), whole)
        for lost in range(8, 300, 23):
            with pytest.raises(UserError, match="truncated"):
                inspect_image(put(path, data[:-lost]))
    assert mended


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\0\0\0\x18ftypheic" + bytes(40), "unsupported kind of HEIC"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
        (b"", "is empty"),
    ],
)
def test_what_a_false_jpeg_really_is(tmp_path, content, message):
    with pytest.raises(UserError, match=message):
        inspect_image(put(tmp_path / "a.jpg", content))
