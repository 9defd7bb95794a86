"""Random changes to a training image. All members of the society see the same result."""

from dataclasses import replace

import numpy as np
from PIL import Image, ImageEnhance

from tgrd.config.training import Train
from tgrd.data.loading import Sample

FILL = (114, 114, 114)
_LEAST_VISIBLE = 0.4  # an object with less of its area left in view is neither object nor background


def augment(sample: Sample, settings: Train, random: np.random.Generator) -> Sample:
    image, boxes = sample.image, sample.boxes
    size = np.array(image.size, dtype=np.float64)
    if random.random() < settings.flip:
        image = image.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
        boxes = boxes[:, [2, 1, 0, 3]] * [-1, 1, -1, 1] + [size[0], 0, size[0], 0]
    if settings.zoom or settings.shift:
        scale = (1 + settings.zoom) ** random.uniform(-1, 1)
        offset = size * ((1 - scale) / 2 + settings.shift * random.uniform(-1, 1, 2))
        inverse = (1 / scale, 0, -offset[0] / scale, 0, 1 / scale, -offset[1] / scale)
        image = image.transform(
            image.size, Image.Transform.AFFINE, inverse, Image.Resampling.BILINEAR, fillcolor=FILL
        )
        boxes = boxes * scale + np.tile(offset, 2)
    if settings.brightness:
        image = ImageEnhance.Brightness(image).enhance(1 + settings.brightness * random.uniform(-1, 1))

    changed = replace(sample, image=image, boxes=boxes, seed=int(random.integers(2**31)))
    return visible(changed, np.r_[0, 0, size])


def visible(sample: Sample, window: np.ndarray) -> Sample:
    """The sample with its boxes cut to a window x1, y1, x2, y2."""
    boxes = sample.boxes
    inside = boxes.clip(np.tile(window[:2], 2), np.tile(window[2:], 2))
    extent = inside[:, 2:] - inside[:, :2]
    keep = (extent > 0.01).all(axis=1)
    cut_off = extent.prod(axis=1) < _LEAST_VISIBLE * (boxes[:, 2:] - boxes[:, :2]).prod(axis=1)
    return replace(
        sample, boxes=inside[keep], labels=sample.labels[keep], ignore=(sample.ignore | cut_off)[keep]
    )
