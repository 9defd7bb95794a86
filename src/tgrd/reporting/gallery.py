"""Sample detections side by side: the truth, an expert, the final carrier and that expert's update."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from tgrd.data.dataset import Dataset
from tgrd.data.detections import overlaps
from tgrd.data.drawing import LEAST_SIDE, draw, font
from tgrd.data.images import open_rgb
from tgrd.reporting.experiment import Experiment
from tgrd.reporting.packing import encode, first_under, shrinking

LEAST_SCORE = 0.3
_MOST_BOXES = 12
_MOST_IMAGES = 6
_GAP = 6
_SAME_OBJECT = 0.5  # IoU


def strips(experiment: Experiment, dataset: Dataset) -> list[Image.Image]:
    """Draw the headings, then a strip for each sample image, for the first carrier and the first expert."""
    carrier, expert = experiment.carriers[0], next(iter(experiment.experts))
    models = {
        f"Expert {expert}": experiment.expert(expert),
        f"Final carrier {carrier}": experiment.final(carrier),
    }
    if expert in experiment.reciprocal(carrier):
        models[f"Reciprocal {expert}"] = experiment.reciprocal(carrier)[expert]
    samples = [{sample["image"]: sample for sample in model.samples} for model in models.values()]
    images = [image for image in samples[0] if all(image in others for others in samples)][:_MOST_IMAGES]
    truth = "Truth" if experiment.reference == "labels" else "Model-labelled reference"
    if not images:
        return [_headings(["No samples: evaluate.samples is 0"])]
    return [
        _headings([truth if len(dataset.boxes) else "Image, with no labels", *models]),
        *(_strip(dataset, image, [s[image] for s in samples]) for image in images),
    ]


def as_png(rows: list[Image.Image], limit: int) -> bytes:
    """Return a PNG of as many strips as fit in `limit` bytes, up to four."""
    palettes = (sheet.quantize(256, Image.Quantize.FASTOCTREE) for sheet in _sheets(rows[:5]))
    return first_under(limit, (encode(sheet, "PNG") for sheet in palettes))


def as_jpeg(rows: list[Image.Image], limit: int) -> bytes:
    """Return a JPEG of as many strips as fit in `limit` bytes."""
    return first_under(limit, (encode(sheet, "JPEG", quality=60, optimize=True) for sheet in _sheets(rows)))


def _strip(dataset: Dataset, index: int, samples: list[dict[str, Any]]) -> Image.Image:
    original = open_rgb(dataset.path(index))
    scale = LEAST_SIDE / max(original.size)
    image = original.resize((max(1, round(original.width * scale)), max(1, round(original.height * scale))))
    span = dataset.span(index)
    objects = ~dataset.ignore[span]
    names = [dataset.classes[label] for label in dataset.labels[span][objects]]
    cells = [draw(image, dataset.boxes[span][objects] * scale, names)]
    for sample in samples:
        scores = np.array(sample["scores"], dtype=float)
        boxes = np.array(sample["boxes"], dtype=float).reshape(-1, 4) * scale
        best = surest_on_each_object(boxes, scores)
        cells.append(draw(image, boxes[best], [sample["labels"][box] for box in best], scores[best]))
    strip = _blank(len(cells), image.height + _GAP)
    for column, cell in enumerate(cells):
        strip.paste(cell, (column * (LEAST_SIDE + _GAP) + (LEAST_SIDE - cell.width) // 2, 0))
    return strip


def surest_on_each_object(boxes: np.ndarray, scores: np.ndarray) -> list[int]:
    """A detector may give one object several classes, whose boxes would hide each other."""
    same, kept = overlaps(boxes, boxes) >= _SAME_OBJECT, list[int]()
    for box in np.argsort(-scores, kind="stable"):
        if scores[box] >= LEAST_SCORE and not same[box, kept].any():
            kept.append(box)
    return kept[:_MOST_BOXES]


def _headings(titles: list[str]) -> Image.Image:
    strip = _blank(len(titles), 30)
    for column, title in enumerate(titles):
        size = next((size for size in range(16, 8, -1) if font(size).getlength(title) <= LEAST_SIDE), 8)
        centre = (column * (LEAST_SIDE + _GAP) + LEAST_SIDE // 2, 15)
        ImageDraw.Draw(strip).text(centre, title, fill="black", font=font(size), anchor="mm")
    return strip


def _blank(columns: int, height: int) -> Image.Image:
    return Image.new("RGB", (columns * (LEAST_SIDE + _GAP) - _GAP, height), "white")


def _sheets(rows: list[Image.Image]) -> Iterator[Image.Image]:
    """Yield all the strips stacked, then ever fewer, then the headings and one strip ever smaller."""

    def stack(count: int) -> Image.Image:
        return Image.fromarray(np.vstack([np.asarray(row) for row in rows[:count]]))

    yield from map(stack, range(len(rows), 2, -1))
    yield from shrinking(stack(2))
