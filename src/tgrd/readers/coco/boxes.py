"""What the numbers of a COCO `bbox` mean, by what the file states and by what its areas and outlines show."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from tgrd.common.errors import UserError
from tgrd.readers.findings import Findings
from tgrd.readers.shapes import Corners, enclosing, overlap, turned
from tgrd.readers.values import number

SIZES, CORNERS, CENTRE = "x, y, width, height", "corners", "centre and size"
FRACTIONS, TURNED_MODE = " in fractions", "centre, size and angle"
SAMPLE = 1000  # annotations of a file whose areas and outlines are compared with their boxes

_MODE_KEYS = ("bbox_mode", "bbox_format")
_CORNER_NAMES = ("x y", "x0 y0", "x1 y1", "xmin ymin", "minx miny", "left top", "l t", "topleftx toplefty")
_OPPOSITE_NAMES = ("x1 y1", "x2 y2", "xmax ymax", "maxx maxy", "right bottom", "r b")
_CENTRE_NAMES = ("cx cy", "xc yc", "xcenter ycenter", "centerx centery", "xcentre ycentre", "centrex centrey")
_SIZE_NAMES = ("width height", "w h")
_NAMED_SIDES: dict[tuple[str, ...], str] = {
    (*first.split(), *second.split()): mode
    for firsts, seconds, mode in (
        (_CORNER_NAMES, _SIZE_NAMES, SIZES),
        (_CENTRE_NAMES, _SIZE_NAMES, CENTRE),
        (_CORNER_NAMES, _OPPOSITE_NAMES, CORNERS),
    )
    for first in firsts
    for second in seconds
    if first != second
}
_MODES = {  # detectron2's BoxMode by number, the names of torchvision and Albumentations, and sides in order
    **{"".join(sides): mode for sides, mode in _NAMED_SIDES.items()},
    **dict.fromkeys(("1", "coco"), SIZES),
    **dict.fromkeys(("0", "xyxy", "pascalvoc", "voc"), CORNERS),
    **dict.fromkeys(("2", "albumentations"), CORNERS + FRACTIONS),
    **dict.fromkeys(("4", "xywha"), TURNED_MODE),
    "3": SIZES + FRACTIONS,
    "yolo": CENTRE + FRACTIONS,
}
_PIXEL_WORDS = {"abs", "absolute", "pixel", "pixels", "px"}
_FRACTION_WORDS = {"rel", "relative", "norm", "normalized", "normalised", "fractions"}
_FILLERS = {"boxmode", "format", "in", "coordinates", "coords"}
_LARGEST_FRACTION, _NEARLY_ALL = 1.5, 0.9


def stated_mode(holder: Any) -> str | None:
    """Return the mode that an annotation, or a file for all of its annotations, names."""
    found = None
    for key in _MODE_KEYS if isinstance(holder, dict) else ():
        if (value := holder.get(key)) not in (None, "") and (mode := _mode_named(key, str(value))):
            if found and mode.removesuffix(FRACTIONS) != found.removesuffix(FRACTIONS):
                raise ValueError(f"{' and '.join(_MODE_KEYS)} disagree. Keep one of them")
            found = max(found or "", mode, key=len)  # one of them may add that the values are fractions
    return found


@lru_cache(maxsize=256)
def _mode_named(key: str, value: str) -> str | None:
    """Read a name such as `XYXY_ABS` or `[x1, y1, x2, y2]`. One such as `absolute` names no mode."""
    words = re.findall(r"[^\W_]+", re.sub(r": \d>$|\.0$", "", value.strip().lower()))
    name = "".join(word for word in words if word not in _PIXEL_WORDS | _FRACTION_WORDS | _FILLERS)
    is_fractions = not _FRACTION_WORDS.isdisjoint(words)
    if not name and not is_fractions:
        return None
    if name not in _MODES or (is_fractions and _MODES[name] == TURNED_MODE):
        raise ValueError(f"{key} is {value!r:.40}, which is not known. Write xywh or xyxy")
    if is_fractions or not _PIXEL_WORDS.isdisjoint(words):
        return _MODES[name].removesuffix(FRACTIONS) + FRACTIONS * is_fractions
    return _MODES[name]


def modes_of_file(
    document: dict, annotations: Sequence[Any], path: Path, findings: Findings
) -> dict[str | None, str]:
    """Return how to read the boxes that name no mode, under None, and those whose mode is out of date.

    A stated mode that areas or outlines belie is an error.
    """
    stated, doubt = None, None
    try:
        stated = stated_mode(document) or stated_mode(document.get("info"))
    except ValueError as error:  # at the top of a file it may be prose
        doubt = error
    evidence: dict[str | None, list[set[str]]] = {}  # by the mode that is stated for them
    in_pixels: dict[str, list[bool]] = {}  # of the boxes that are said to be in fractions
    astray = outlines = 0
    for entry in annotations[:SAMPLE]:
        with suppress(ValueError):  # a faulty entry is reported when it is read
            if isinstance(entry, dict) and (box := box_values(entry.get("bbox"), SIZES)):
                if isinstance(entry["bbox"], dict):  # its sides have names
                    continue
                values, outline, mode = box[0], _polygon_box(entry), stated_mode(entry) or stated
                if mode and mode.endswith(FRACTIONS):
                    in_pixels.setdefault(mode, []).append(max(values) > _LARGEST_FRACTION)
                fitting = _fitting_modes(values, outline, entry.get("area"))
                if outline or entry.get("area"):
                    evidence.setdefault(mode, []).append(fitting)
                if outline and not mode:
                    outlines += 1
                    astray += not fitting and overlap(corners_of(values, SIZES), outline) < 0.5
    shown = {mode: _shown_mode(fits, mode or SIZES) for mode, fits in evidence.items()}
    for mode, other in shown.items():
        if mode in (SIZES, CORNERS, CENTRE) and other != mode:
            raise _belied(path, mode, f"their areas or outlines are those of {other}")
    if 2 * astray > outlines:
        findings.warn(
            f"{path}: most boxes do not enclose their own `segmentation`. The boxes are read. If the images "
            "were resized, check that the boxes were too."
        )
    modes: dict[str | None, str] = {
        mode: _mode_in_pixels(mode, evidence.get(mode, []), path, findings)
        for mode, large in in_pixels.items()
        if 2 * sum(large) > len(large)
    }
    modes[None] = modes.get(stated, stated) if stated else shown.get(None, SIZES)
    if doubt:
        findings.warn(f"{path}: {doubt}. Its boxes are read as {modes[None]}.")
    return modes


def _mode_in_pixels(stated: str, fits: Sequence[set[str]], path: Path, findings: Findings) -> str:
    """Return the mode of boxes that are said to be in fractions and are in pixels, if anything tells it."""
    fitting = [
        mode
        for mode in (SIZES, CORNERS, CENTRE)
        if fits and sum(mode in each for each in fits) >= _NEARLY_ALL * len(fits)
    ]
    if not fitting and stated != SIZES + FRACTIONS:
        raise _belied(path, stated, "their values are pixels")
    mode = fitting[0] if fitting else SIZES
    findings.warn(
        f"{path} says that its boxes are {stated}, but their values are pixels. They are read as {mode}. "
        f"If that is wrong, mend {' or '.join(_MODE_KEYS)}."
    )
    return mode


def _belied(path: Path, stated: str, fact: str) -> UserError:
    return UserError(
        f"{path} says that its boxes are {stated} ({' or '.join(_MODE_KEYS)}), but {fact}. "
        "Mend or remove the one that is wrong."
    )


def _fitting_modes(values: list[float], outline: Corners | None, area: Any) -> set[str]:
    """Return the modes in which a box encloses its outline or, if it has none, has the stated area."""
    boxes = {mode: corners_of(values, mode) for mode in (SIZES, CORNERS, CENTRE)}
    if outline:
        return {mode for mode, box in boxes.items() if overlap(box, outline) > 0.8}
    stated = number(area or 0, "")
    return {
        mode
        for mode, (x1, y1, x2, y2) in boxes.items()
        for pixel in (0, 1)  # VOC's converters count both edges
        if x2 > x1 and y2 > y1 and math.isclose((x2 - x1 + pixel) * (y2 - y1 + pixel), stated, rel_tol=1e-3)
    }


def _shown_mode(fits: Sequence[set[str]], expected: str) -> str:
    """Another mode than the expected one only if nearly all the boxes fit it, and few fit the expected."""
    shares = {mode: sum(mode in each for each in fits) / len(fits) for mode in (SIZES, CORNERS, CENTRE)}
    best = max(shares, key=shares.__getitem__)
    return best if shares[best] >= _NEARLY_ALL and shares.get(expected, 1) <= 0.5 else expected


def box_values(box: Any, mode: str) -> tuple[list[float], str] | None:
    """Read the numbers of a `bbox` and their mode, also from text, a list in a list, or named sides."""
    if isinstance(box, dict):
        sides = {str(key).lower().replace("_", ""): value for key, value in box.items()}
        keys = next((keys for keys in _NAMED_SIDES if sides.keys() == set(keys)), ())
        box, mode = [sides[key] for key in keys], _NAMED_SIDES.get(keys, mode)
    elif isinstance(box, str):
        box = box.strip("[]() ").replace(",", " ").split()
    elif isinstance(box, list) and len(box) == 1:
        (box,) = box
    if not isinstance(box, list) or len(box) != (5 if mode == TURNED_MODE else 4):
        return None
    return [number(value, "a bbox value") for value in box], mode


def corners_of(values: Sequence[float], mode: str, size: tuple[int, int] = (0, 0)) -> Corners:
    """Return the upright box in pixels. `size` is the image's, which fractions need."""
    a, b, c, d = values[:4]
    if mode.endswith(FRACTIONS):
        if not size[0]:
            raise ValueError("its box is in fractions, and its image has no width and height")
        a, b, c, d, mode = a * size[0], b * size[1], c * size[0], d * size[1], mode.removesuffix(FRACTIONS)
    if mode == SIZES:
        return a, b, a + c, b + d
    if mode == CORNERS:
        return a, b, c, d
    upright = a - c / 2, b - d / 2, a + c / 2, b + d / 2
    return turned(upright, values[4]) if mode == TURNED_MODE else upright


def outline_box(entry: dict) -> Corners | None:
    """Return the box that encloses an annotation's polygons or its run-length mask."""
    outline = entry.get("segmentation")
    return _mask_box(outline) if isinstance(outline, dict) and outline else _polygon_box(entry)


def _polygon_box(entry: dict) -> Corners | None:
    outline = entry.get("segmentation")
    if not isinstance(outline, list):
        return None
    parts = [part if isinstance(part, list) else [part] for part in outline]
    points = [number(value, "a segmentation value") for part in parts for value in part]
    return enclosing(points) if points and len(points) % 2 == 0 else None


def _mask_box(mask: dict) -> Corners:
    """A mask is the lengths of its runs of 0 and of 1, in turns, down each column."""
    counts, size = mask.get("counts"), mask.get("size")
    runs = _unpacked(counts) if isinstance(counts, str) else counts
    if not (isinstance(runs, list) and isinstance(size, list) and len(size) == 2):
        raise ValueError("it has no bbox, and its mask has no `counts` and `size`")
    height, width = (int(number(side, "the mask's size")) for side in size)
    lengths = np.array([number(run, "a count of the mask") for run in runs])
    if min(height, width) < 1 or lengths.sum() != height * width or lengths.min() < 0:
        raise ValueError("it has no bbox, and the `counts` of its mask do not add up to its `size`")
    ends, lengths = lengths.cumsum()[1::2], lengths[1::2]
    if not lengths.any():
        return 0, 0, 0, 0
    (left, top), (right, bottom) = (np.divmod(at[lengths > 0], height) for at in (ends - lengths, ends - 1))
    wraps = (right > left).any()  # a run that goes on in the next column touches the bottom and the top
    return left.min(), 0 if wraps else top.min(), right.max() + 1, height if wraps else bottom.max() + 1


def _unpacked(counts: str) -> list[int]:
    """COCO's text form: five bits a letter, signed, and from the fourth run on the change from two before."""
    runs: list[int] = []
    value = shift = 0
    for code in (ord(letter) - 48 for letter in counts):
        value, shift = value | (code & 31) << shift, shift + 5
        if not code & 32 or shift > 60:
            value -= (1 << shift) if code & 16 else 0
            runs.append(value + (runs[-2] if len(runs) > 2 else 0))
            value = shift = 0
    return runs
