"""Images that decode, but to little or nothing."""

import cv2
import numpy as np
import pytest

from tests.readers.samples import CAT_ROW, one_yolo, put
from tgrd.data.images import open_rgb
from tgrd.readers.source import read_source

RAMP = np.linspace(0, 1, 80 * 100).reshape(80, 100)
THERMAL = (7100 + 200 * RAMP).astype(np.uint16)


def spotted(values, spot):
    values = values.copy()
    values[0, 0] = spot
    return values


@pytest.mark.parametrize(
    ("ending", "pixels", "warning"),
    [
        ("tiff", THERMAL, "flat grey"),
        ("png", spotted(THERMAL, 65535), "flat grey"),
        ("png", np.dstack([(4095 * RAMP).astype(np.uint16)] * 3), "flat grey"),
        ("tiff", (290 + 20 * RAMP).astype(np.float32), "flat grey"),
        ("tiff", (2 * RAMP - 1).astype(np.float32), "negative values"),
        ("png", (RAMP > 0.5).astype(np.uint8), "nearly black"),
        ("png", np.dstack([0 * RAMP] * 3 + [255 * RAMP]).astype(np.uint8), "transparency"),
        ("jpg", np.full((80, 100), 128, np.uint8), "blank"),
        ("png", (65535 * RAMP).astype(np.uint16), None),
        ("tiff", spotted(RAMP.astype(np.float32), np.inf), None),
        ("tiff", np.where(RAMP < 0.3, -9999, RAMP).astype(np.float32), None),
        ("png", (100 + 20 * RAMP).astype(np.uint8), None),
        ("jpg", (np.indices((80, 96)).sum(0) % 2 * 255).astype(np.uint8), None),
    ],
)
def test_an_image_that_shows_nothing_is_named(tmp_path, ending, pixels, warning):
    put(one_yolo(tmp_path, CAT_ROW) / "labels/b.txt", CAT_ROW)
    assert cv2.imwrite(str(tmp_path / f"images/b.{ending}"), pixels)
    warnings = read_source(tmp_path).warnings
    assert [f"b.{ending}" in each and warning in each for each in warnings] == ([True] if warning else [])
    assert warning or np.ptp(open_rgb(tmp_path / f"images/b.{ending}")) >= 20


def test_a_blank_negative_is_no_fault(tmp_path):
    cv2.imwrite(str(one_yolo(tmp_path, CAT_ROW) / "images/b.png"), np.zeros((20, 40), np.uint8))
    assert read_source(tmp_path).warnings == []
