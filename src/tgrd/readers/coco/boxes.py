"""What the numbers of a COCO `bbox` mean, by what the file states and by what its areas and outlines show."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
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
_MODES = {  # detectron2's BoxMode by number and by name, and the names of torchvision and Albumentations
    **dict.fromkeys(("1", "xywh_abs", "xywh", "ltwh", "coco"), SIZES),
    **dict.fromkeys(("0", "xyxy_abs", "xyxy", "ltrb", "x1y1x2y2", "pascal_voc", "voc"), CORNERS),
    **dict.fromkeys(("2", "xyxy_rel", "albumentations"), CORNERS + FRACTIONS),
    **dict.fromkeys(("3", "xywh_rel"), SIZES + FRACTIONS),
    **dict.fromkeys(("4", "xywha_abs"), TURNED_MODE),
    "cxcywh": CENTRE,
    "yolo": CENTRE + FRACTIONS,
}
_NAMED_SIDES: dict[tuple[str, ...], str] = {
    ("x", "y", "width", "height"): SIZES,
    ("x", "y", "w", "h"): SIZES,
    ("left", "top", "width", "height"): SIZES,
    ("xmin", "ymin", "xmax", "ymax"): CORNERS,
    ("x1", "y1", "x2", "y2"): CORNERS,
    ("left", "top", "right", "bottom"): CORNERS,
}


def stated_mode(holder: Any) -> str | None:
    """The mode that an annotation, or a file for all of its annotations, names."""
    for key in _MODE_KEYS if isinstance(holder, dict) else ():
        if (value := holder.get(key)) not in (None, ""):
            word = re.sub(r"^<?boxmode\.|: \d>$|\.0$", "", str(value).strip().lower())
            if word not in _MODES:
                raise ValueError(f"{key} is {value!r:.40}, which is not known. Write xywh or xyxy")
            return _MODES[word]
    return None


def mode_of_file(document: dict, annotations: Sequence[Any], path: Path, findings: Findings) -> str:
    """The mode of the boxes that name none. A stated mode that areas or outlines belie is an error."""
    stated = None
    with suppress(ValueError):  # at the top of a file it may be prose, such as "[x, y, w, h]"
        stated = stated_mode(document) or stated_mode(document.get("info"))
    evidence: dict[str | None, list[set[str]]] = {}  # by the mode that is stated for them
    astray = outlines = 0
    for entry in annotations[:SAMPLE]:
        with suppress(ValueError):  # a faulty entry is reported when it is read
            if isinstance(entry, dict) and isinstance(box := entry.get("bbox"), list) and len(box) == 4:
                values, outline = [number(value, "") for value in box], _polygon_box(entry)
                mode = stated_mode(entry) or stated
                fitting = _fitting_modes(values, outline, entry.get("area"))
                if outline or entry.get("area"):
                    evidence.setdefault(mode, []).append(fitting)
                if outline and not mode:
                    outlines += 1
                    astray += not fitting and overlap(corners_of(values, SIZES), outline) < 0.5
    shown = {mode: _shown_mode(fits, mode or SIZES) for mode, fits in evidence.items()}
    for mode, other in shown.items():
        if mode in (SIZES, CORNERS, CENTRE) and other != mode:
            raise UserError(
                f"{path} says that its boxes are {mode} ({' or '.join(_MODE_KEYS)}), but their areas or "
                f"outlines are those of {other}. Mend or remove the one that is wrong."
            )
    if 2 * astray > outlines:
        findings.warn(
            f"{path}: most boxes do not enclose their own `segmentation`. The boxes are read. If the images "
            "were resized, check that the boxes were too."
        )
    return stated or shown.get(None, SIZES)


def _fitting_modes(values: list[float], outline: Corners | None, area: Any) -> set[str]:
    """The modes in which a box encloses its outline or, if it has none, has the stated area."""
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
    return best if shares[best] >= 0.9 and shares.get(expected, 1) <= 0.5 else expected


def box_values(box: Any, mode: str) -> tuple[list[float], str] | None:
    """The numbers of a `bbox` and their mode, also from text, a list in a list, or sides with names."""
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
    """The upright box in pixels. `size` is the image's, which fractions need."""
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
    """The box that encloses an annotation's polygons or its run-length mask."""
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
