"""Random changes to a training image. All members of the society see the same result."""

from dataclasses import replace

import numpy as np
from PIL import Image, ImageEnhance

from tgrd.config.training import Train
from tgrd.data.loading import Sample

FILL = (114, 114, 114)
_LEAST_VISIBLE = 0.4  # an object with less of its area left in view is neither object nor background


def augment(sample: Sample, settings: Train, random: np.random.Generator) -> Sample:
    """Flip, zoom, shift and brighten an image within its own frame."""
    sample = _flipped(sample, settings, random)
    image, boxes, size = sample.image, sample.boxes, np.array(sample.image.size, dtype=np.float64)
    if settings.zoom or settings.shift:
        scale = _zoom(settings, random)
        offset = size * ((1 - scale) / 2 + settings.shift * random.uniform(-1, 1, 2))
        inverse = (1 / scale, 0, -offset[0] / scale, 0, 1 / scale, -offset[1] / scale)
        image = image.transform(
            image.size, Image.Transform.AFFINE, inverse, Image.Resampling.BILINEAR, fillcolor=FILL
        )
        boxes = boxes * scale + np.tile(offset, 2)
    image = _brightened(image, settings, random)
    changed = replace(sample, image=image, boxes=boxes, seed=int(random.integers(2**31)))
    return _visible(changed, np.r_[0, 0, size])


def augment_onto(
    canvas: Image.Image, tile: np.ndarray, sample: Sample, settings: Train, random: np.random.Generator
) -> Sample:
    """Make the same changes, and paste the image anywhere in a mosaic's tile x1, y1, x2, y2.

    The result has its boxes and gaps in the canvas's pixels.
    """
    sample = _flipped(sample, settings, random)
    image, scale, room = sample.image, _zoom(settings, random), tile[2:] - tile[:2]
    size = np.array(image.size) * scale
    offset = (room - size) * random.random(2) + settings.shift * room * random.uniform(-1, 1, 2)
    low, high = np.ceil(offset.clip(0, room)).astype(int), (offset + size).clip(0, room).astype(int)
    if (high > low).all():
        window = (np.r_[low - offset, high - offset] / scale).clip(0, np.tile(image.size, 2))
        piece = image.resize(tuple(high - low), Image.Resampling.BILINEAR, tuple(window))
        canvas.paste(_brightened(piece, settings, random), tuple(tile[:2] + low))
    placed = replace(sample, boxes=sample.boxes * scale + np.tile(offset + tile[:2], 2))
    return replace(_visible(placed, tile), gaps=tuple((tuple(tile), gap) for _, gap in sample.gaps))


def _flipped(sample: Sample, settings: Train, random: np.random.Generator) -> Sample:
    if random.random() >= settings.flip:
        return sample
    width = sample.image.width
    boxes = sample.boxes[:, [2, 1, 0, 3]] * [-1, 1, -1, 1] + [width, 0, width, 0]
    return replace(sample, image=sample.image.transpose(Image.Transpose.FLIP_LEFT_RIGHT), boxes=boxes)


def _zoom(settings: Train, random: np.random.Generator) -> float:
    return (1 + settings.zoom) ** random.uniform(-1, 1)


def _brightened(image: Image.Image, settings: Train, random: np.random.Generator) -> Image.Image:
    if not settings.brightness:
        return image
    return ImageEnhance.Brightness(image).enhance(1 + settings.brightness * random.uniform(-1, 1))


def _visible(sample: Sample, window: np.ndarray) -> Sample:
    """Cut the sample's boxes to a window x1, y1, x2, y2."""
    boxes = sample.boxes
    inside = boxes.clip(np.tile(window[:2], 2), np.tile(window[2:], 2))
    extent = inside[:, 2:] - inside[:, :2]
    keep = (extent > 0.01).all(axis=1)
    cut_off = extent.prod(axis=1) < _LEAST_VISIBLE * (boxes[:, 2:] - boxes[:, :2]).prod(axis=1)
    return replace(
        sample, boxes=inside[keep], labels=sample.labels[keep], ignore=(sample.ignore | cut_off)[keep]
    )
