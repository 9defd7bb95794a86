"""Labelled shapes, as the upright boxes that enclose them."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from tgrd.readers.findings import Findings

Corners = tuple[float, float, float, float]

POLYGON = "polygon read as its box"
TURNED = "turned box read as its enclosing box"


class Shape(NamedTuple):
    name: str
    corners: Corners | None  # None for a point, a line or a tag
    kind: str = "box"
    ignore: bool = False
    group: str | None = None  # outlines of one class in one group are parts of one object


def enclosing(values: Sequence[float]) -> Corners:
    """Return the box around points that are given as x, y, x, y and so on."""
    xs, ys = values[::2], values[1::2]
    return min(xs), min(ys), max(xs), max(ys)


def overlap(box: Corners, other: Corners) -> float:
    """Return the intersection of two boxes over their union, or 0 if either has no area."""
    across, down = (min(box[at + 2], other[at + 2]) - max(box[at], other[at]) for at in (0, 1))
    if across <= 0 or down <= 0:
        return 0.0
    areas = sum((x2 - x1) * (y2 - y1) for x1, y1, x2, y2 in (box, other))
    return across * down / (areas - across * down or 1)


def turned(corners: Sequence[float], degrees: float, ellipse: bool = False) -> Corners:
    """Return the box that encloses a box, or the ellipse in it, once that is turned about its centre."""
    x1, y1, x2, y2 = corners
    cos, sin = (round(abs(of(math.radians(degrees))), 15) for of in (math.cos, math.sin))
    a, b = abs(x2 - x1) / 2, abs(y2 - y1) / 2
    if ellipse:
        across, down = math.hypot(a * cos, b * sin), math.hypot(a * sin, b * cos)
    else:
        across, down = a * cos + b * sin, a * sin + b * cos
    x, y = (x1 + x2) / 2, (y1 + y2) / 2
    return x - across, y - down, x + across, y + down


def box_shape(name: str, corners: Corners, degrees: float, ignore: bool) -> Shape:
    if degrees % 180:
        return Shape(name, turned(corners, degrees), "turned box", ignore)
    return Shape(name, corners, "box", ignore)


def rotation_attribute(value: object) -> float:
    """CVAT's `rotation` among a box's attributes. One of the user's own, such as `left`, turns nothing."""
    try:
        degrees = float(value) if isinstance(value, str | int | float) and value is not True else 0.0
    except (ValueError, OverflowError):
        return 0.0
    return degrees if math.isfinite(degrees) else 0.0


def objects(shapes: Iterable[Shape], place: object, findings: Findings) -> list[tuple[str, Corners, bool]]:
    """Return one image's class names, boxes and ignore flags, with each change counted."""
    found: dict[object, tuple[str, Corners, bool]] = {}
    for index, (name, corners, kind, ignore, group) in enumerate(shapes):
        if corners is None:
            findings.repair(f"{kind} skipped, as it has no box", place)
            continue
        if kind != "box":
            findings.repair(TURNED if kind == "turned box" else f"{kind} read as its box", place)
        key = index if group is None else (name, group)
        if key in found:
            findings.repair("parts of one group joined", place)
            corners = enclosing([*found[key][1], *corners])
        found[key] = name, corners, ignore
    return list(found.values())
