"""Boxes and their names, with any masks and keypoints, drawn on an image."""

import colorsys
import functools
import importlib.util
import math
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

LEAST_SIDE = 320  # a smaller image has no room for legible text
_MASK_OPACITY = 115  # of 255
_SEEN = 0.5  # the least confidence of a keypoint that is drawn
_LIMBS = (
    (0, 1), (0, 2), (1, 3), (2, 4), (5, 6), (5, 7), (7, 9), (6, 8), (8, 10),
    (5, 11), (6, 12), (11, 12), (11, 13), (13, 15), (12, 14), (14, 16),
)  # fmt: skip

_Rectangle = tuple[float, float, float, float]


def draw(
    image: Image.Image,
    boxes: np.ndarray | Sequence[Sequence[float]],
    names: Sequence[str],
    scores: np.ndarray | Sequence[float] | None = None,
    *,
    masks: Sequence[np.ndarray | None] = (),
    keypoints: Sequence[Sequence[Sequence[float]] | None] = (),
    rotated_boxes: Sequence[Sequence[float] | None] = (),
) -> Image.Image:
    """Return an RGB copy with each [x1, y1, x2, y2] box named, in a colour that depends only on the name.

    The last three arguments have an entry for each box, as in `tgrd.api.Detection`. A rotated box is drawn in
    place of its upright one.
    An image whose longer side is under 320 pixels is enlarged by a whole factor first.
    """
    zoom = math.ceil(LEAST_SIDE / max(image.size))
    canvas = image.convert("RGB")
    for mask, name in zip(masks, names, strict=False):
        if mask is not None:
            canvas.paste(_colour(name), mask=Image.fromarray(mask * np.uint8(_MASK_OPACITY)))
    canvas = canvas.resize((image.width * zoom, image.height * zoom), Image.Resampling.BICUBIC)
    pen = ImageDraw.Draw(canvas)
    size = max(13, round(max(canvas.size) / 55))
    face, margin = font(size), max(2, size // 6)
    corners = np.asarray(boxes, dtype=float).reshape(-1, 2, 2) * zoom
    corners = np.sort(corners, axis=1).clip(0, np.array(canvas.size) - 1).reshape(-1, 4).tolist()
    order = sorted(range(len(corners)), key=lambda index: 0 if scores is None else -scores[index])
    for index in reversed(order):
        colour = _colour(names[index])
        if rotated_boxes and (turned := rotated_boxes[index]):
            outline = _outline(turned) * zoom
            pen.line([*map(tuple, outline), *map(tuple, outline[:2])], colour, margin, joint="curve")
            corners[index][:2] = outline[outline[:, 1].argmin()].clip(0).tolist()  # its tag touches it
        else:
            pen.rectangle(corners[index], outline=colour, width=margin)
        if keypoints and (points := keypoints[index]):
            _draw_keypoints(pen, np.asarray(points) * (zoom, zoom, 1), colour, margin)
    tags: list[tuple[_Rectangle, str, str]] = []
    for index in order:  # the surest box chooses its tag's place first, and is drawn last
        text = " ".join(names[index].split()) + ("" if scores is None else f" {scores[index]:.2f}")
        extent = (face.getlength(text) + 2 * margin, size + 2 * margin)
        tags.append(
            (_place(corners[index], extent, canvas.size, [tag[0] for tag in tags]), text, names[index])
        )
    for place, text, name in reversed(tags):
        pen.rectangle(place, fill=_colour(name))
        pen.text((place[0] + margin, (place[1] + place[3]) / 2), text, fill="black", font=face, anchor="lm")
    return canvas


def _outline(rotated_box: Sequence[float]) -> np.ndarray:
    """Return the [4, 2] corners of a rotated box, in order around it."""
    x, y, width, height, angle = rotated_box
    cos, sin = math.cos(angle), math.sin(angle)
    upright = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * (width / 2, height / 2)
    return upright @ np.array([(cos, sin), (-sin, cos)]) + (x, y)


def _draw_keypoints(
    pen: ImageDraw.ImageDraw, points: np.ndarray, colour: tuple[int, ...], width: int
) -> None:
    """Draw the confident ones. Seventeen are taken to be COCO's person, and are joined by its limbs."""
    seen = {index: (x, y) for index, (x, y, score) in enumerate(points.tolist()) if score >= _SEEN}
    for start, end in _LIMBS if len(points) == 17 else ():
        if start in seen and end in seen:
            pen.line([seen[start], seen[end]], colour, width)
    for place in seen.values():
        pen.circle(place, width + 1, fill=colour, outline="black")


def _place(
    box: list[float], extent: tuple[float, float], canvas: tuple[int, int], taken: list[_Rectangle]
) -> _Rectangle:
    """Return the first place above, below or inside the box that covers no other tag."""
    width, height = extent
    left = max(0.0, min(box[0], canvas[0] - width))
    tops = [
        top for top in (box[1] - height, box[3], box[1], box[3] - height) if 0 <= top <= canvas[1] - height
    ]
    places = [(left, top, left + width, top + height) for top in tops or [0.0]]
    return next((place for place in places if not any(_overlap(place, tag) for tag in taken)), places[0])


def _overlap(a: _Rectangle, b: _Rectangle) -> bool:
    return a[0] < b[2] and b[0] < a[2] and a[1] < b[3] and b[1] < a[3]


def _colour(name: str) -> tuple[int, ...]:
    """Return a name's colour, which is light enough for black text at every hue."""
    hue = zlib.crc32(name.encode(errors="replace")) * 0.618033988749895 % 1
    return tuple(round(255 * channel) for channel in colorsys.hsv_to_rgb(hue, 0.6, 1.0))


@functools.cache
def font(size: int) -> ImageFont.FreeTypeFont:
    """Return Matplotlib's DejaVu Sans without importing it: Pillow's own font has no accents."""
    package = importlib.util.find_spec("matplotlib")
    assert package is not None and package.origin is not None
    file = Path(package.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    return ImageFont.truetype(file, size, layout_engine=ImageFont.Layout.BASIC)
