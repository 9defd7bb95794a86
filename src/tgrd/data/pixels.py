"""Pixels of any depth as 8-bit RGB, and whether anything is left to see once they are."""

import re
from enum import Enum

import numpy as np
from PIL import Image

_DEEP_COLOUR = re.compile(r";16[BLN]")  # in a decoder's settings: Pillow keeps only the high byte of these
_FEW_LEVELS = 32  # of 255. Twelve bits stored in sixteen leave 16
_BLACK, _NOISE = 8, 2  # levels: what the eye cannot tell from black, and from no change
_STRAY = 0.1  # percent of the pixels at each end that may be dead or hot


class Flaw(Enum):
    """Why an image that decodes shows little or nothing. Each value goes on from "These images"."""

    FLAT = (
        "have 16 bits or more, and their values span so little that they become nearly flat grey or black at "
        "8 bits. Stretch them to 8 bits, in the same way for training and wherever the model runs"
    )
    NEGATIVE = (
        "have many negative values, which all become black. Stretch them to 8 bits, in the same way for "
        "training and wherever the model runs"
    )
    IN_ALPHA = "are blank without their transparency, which is dropped. Put them on a background"
    BLACK = "are nearly black, as masks of class numbers are. Give the photos, or stretch their values"
    BLANK = "are blank: all their pixels have nearly one colour. Check that they are the right files"


def to_rgb(image: Image.Image) -> Image.Image:
    """Sixteen bits are scaled from 0 to 65,535, and floats from 0 to 1 or to 255. Transparency is dropped."""
    if image.mode == "RGB":
        return image
    if image.mode.startswith(("I", "F")):
        values = np.nan_to_num(np.asarray(image, dtype=np.float32), posinf=0, neginf=0)
        white = 65535 if image.mode != "F" else 1 if values.max() <= 1 else 255
        scaled = values.clip(0) * (255 / max(white, values.max()))
        image = Image.fromarray(scaled.round().clip(0, 255).astype(np.uint8))
    elif "transparency" in image.info:
        image = image.convert("RGBA")
    return image.convert("RGB")


def flaw_of(image: Image.Image) -> Flaw | None:
    """Decode an image that has just been opened, and say what `to_rgb` loses of it."""
    is_deep = image.mode.startswith(("I", "F")) or bool(_DEEP_COLOUR.search(str(getattr(image, "tile", ""))))
    image.load()
    rgb = to_rgb(image)
    if is_deep:
        low, high = np.percentile(np.asarray(rgb), [_STRAY, 100 - _STRAY], axis=(0, 1))
        if (high - low).max() < _FEW_LEVELS:
            return Flaw.FLAT
        values = np.asarray(image)
        has_range_below_zero = len(np.unique(values[values < 0])) > _FEW_LEVELS  # not one value for no data
        return Flaw.NEGATIVE if has_range_below_zero and (values < 0).mean() > 0.1 else None
    low, high = np.array(rgb.getextrema()).T
    if (high > low).any() and high.max() < _BLACK:
        return Flaw.BLACK
    if (high - low).max() > _NOISE:
        return None
    if image.has_transparency_data and np.ptp(image.convert("RGBA").getchannel("A").getextrema()) > _NOISE:
        return Flaw.IN_ALPHA
    return Flaw.BLANK
