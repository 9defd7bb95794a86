"""The demo data: coloured shapes drawn on noisy backgrounds, as a COCO folder."""

import math
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from tgrd.common.files import write_json
from tgrd.common.progress import progress
from tgrd.config.society import Generated

_SUPERSAMPLE = 3
_MOST_OBJECTS = 4


def _around(corners: int, radii: tuple[float, ...] = (1.0,)) -> list[tuple[float, float]]:
    angles = [2 * math.pi * corner / corners for corner in range(corners)]
    return [
        (radii[corner % len(radii)] * math.sin(angle), -radii[corner % len(radii)] * math.cos(angle))
        for corner, angle in enumerate(angles)
    ]


def _turned_four_ways(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    turned = [complex(*point) * 1j**turn for turn in range(4) for point in points]
    return [(point.real, point.imag) for point in turned]


_SQUARE = _turned_four_ways([(1, 1)])
# name -> outline, and the size of its hole. All are mirror-symmetric, so flips keep the class.
_FORMS = {
    "disc": (_around(32), 0.0),
    "square": (_SQUARE, 0.0),
    "triangle": (_around(3), 0.0),
    "diamond": (_around(4), 0.0),
    "plus": (_turned_four_ways([(1, -0.3), (1, 0.3), (0.3, 0.3)]), 0.0),
    "ring": (_around(32), 0.55),
    "frame": (_SQUARE, 0.6),
    "star": (_around(10, (1.0, 0.42)), 0.0),
    "hourglass": ([(-1, -1), (1, -1), (0.15, 0), (1, 1), (-1, 1), (-0.15, 0)], 0.0),
    "arch": ([(-1, 1), (-1, -1), (1, -1), (1, 1), (0.4, 1), (0.4, -0.3), (-0.4, -0.3), (-0.4, 1)], 0.0),
}
_COLOURS = {
    "red": (225, 45, 45),
    "green": (45, 190, 65),
    "blue": (55, 90, 240),
    "yellow": (235, 225, 50),
    "magenta": (220, 60, 215),
    "cyan": (55, 215, 225),
    "orange": (245, 140, 30),
    "white": (235, 235, 235),
}


def class_list(settings: Generated) -> list[tuple[str, str]]:
    """Colour and form of each class, in diagonal order so that any run of classes mixes both."""
    colours, forms = list(_COLOURS)[: settings.colours], list(_FORMS)[: settings.forms]
    return [
        (colours[(diagonal + index) % len(colours)], form)
        for diagonal in range(len(colours))
        for index, form in enumerate(forms)
    ]


def generate(settings: Generated, folder: Path) -> None:
    classes = class_list(settings)
    categories = [{"id": index + 1, "name": " ".join(pair)} for index, pair in enumerate(classes)]
    for number, (split, count) in enumerate((("train", settings.train), ("val", settings.val))):
        random = np.random.default_rng([settings.seed, number])
        (folder / split).mkdir(parents=True, exist_ok=True)
        deck: list[int] = []  # dealt without replacement, so even a tiny split has every class
        images: list[dict] = []
        annotations: list[dict] = []
        for image_id in progress(range(1, count + 1), f"drawing {split}"):
            canvas = _background(settings.size, random)
            for box in _place_boxes(settings.size, random):
                deck = deck or random.permutation(len(classes)).tolist()
                label = deck.pop()
                _draw(canvas, box, *classes[label], random)
                annotations.append(
                    {"id": len(annotations) + 1, "image_id": image_id, "category_id": label + 1, "bbox": box}
                )
            name = f"{image_id:06d}.jpg"
            canvas.save(folder / split / name, quality=92, subsampling=0)
            images.append(
                {"id": image_id, "file_name": name, "width": settings.size, "height": settings.size}
            )
        content = {"images": images, "annotations": annotations, "categories": categories}
        write_json(folder / "annotations" / f"instances_{split}.json", content, indent=None)


def _background(size: int, random: np.random.Generator) -> Image.Image:
    blotches = Image.fromarray(random.integers(15, 95, (4, 4, 3), dtype=np.uint8))
    smooth = np.asarray(blotches.resize((size, size), Image.Resampling.BILINEAR))
    return Image.fromarray(smooth + random.integers(0, 16, (size, size, 1), dtype=np.uint8))


def _place_boxes(size: int, random: np.random.Generator) -> list[list[int]]:
    """x, y, width and height of a few boxes that do not overlap."""
    boxes: list[list[int]] = []
    for _ in range(10 * _MOST_OBJECTS):
        w, h = (size * random.uniform(0.25, 0.45) * random.uniform(0.9, 1.1, 2)).round().astype(int).tolist()
        x, y = random.integers(0, [size - w + 1, size - h + 1]).tolist()
        if all(x >= x0 + w0 or x0 >= x + w or y >= y0 + h0 or y0 >= y + h for x0, y0, w0, h0 in boxes):
            boxes.append([x, y, w, h])
    return boxes[:_MOST_OBJECTS]


def _draw(canvas: Image.Image, box: list[int], colour: str, form: str, random: np.random.Generator) -> None:
    outline, hole = _FORMS[form]
    extent = np.array(box[2:]) * _SUPERSAMPLE
    points = np.array(outline, dtype=np.float64)
    unit = (points - points.min(0)) / np.ptp(points, axis=0) - 0.5  # fills its box exactly
    mask = Image.new("L", tuple(extent.tolist()))
    for scale, ink in ((1.0, 255), (hole, 0))[: 2 if hole else 1]:
        ImageDraw.Draw(mask).polygon(((unit * scale + 0.5) * (extent - 1)).ravel().tolist(), fill=ink)
    shade = np.clip(_COLOURS[colour] + random.integers(-18, 19, 3), 0, 255)
    canvas.paste(tuple(shade.tolist()), (box[0], box[1]), mask.reduce(_SUPERSAMPLE))
