import numpy as np
import pytest
from PIL import Image

from tgrd.data.drawing import draw


def inked(image):
    return np.asarray(image).any(axis=2)


@pytest.mark.parametrize(("side", "drawn_side"), [(96, 384), (4000, 4000)])
def test_the_box_is_in_place_and_its_name_is_legible(side, drawn_side):
    image = Image.new("L", (side, side // 2))
    ink = inked(draw(image, [[side / 4, side / 8, side / 2, side / 4]], ["cat"], [0.5]))
    assert image.getbbox() is None
    assert ink.shape == (drawn_side // 2, drawn_side)
    assert np.flatnonzero(ink[3 * drawn_side // 16])[[0, -1]].tolist() == [drawn_side // 4, drawn_side // 2]
    assert ink[: drawn_side // 8].any(axis=1).sum() >= max(13, drawn_side / 60)


def test_a_name_stays_on_the_image_and_off_other_names():
    blank = Image.new("RGB", (400, 400))
    one = inked(draw(blank, [[100, 100, 101, 101]], ["a long name"])).sum()
    assert inked(draw(blank, [[450, -9, 398, 1]], ["a long name"])).sum() > 0.9 * one
    assert inked(draw(blank, [[100, 100, 101, 101]] * 2, ["a long name"] * 2)).sum() > 1.8 * one


def test_no_boxes_leave_the_pixels_alone():
    image = Image.effect_mandelbrot((400, 300), (-2, -1, 1, 1), 9).convert("RGB")
    assert draw(image, np.zeros((0, 4)), [], np.zeros(0)).tobytes() == image.tobytes()
