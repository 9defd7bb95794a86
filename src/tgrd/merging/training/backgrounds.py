"""Images with none of the classes being added. Without them, a class can fire on any unfamiliar picture."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageFilter

from tgrd.data.dataset import Dataset
from tgrd.data.loading import EVERYWHERE, Sample, load_sample

DRAWN, PHOTO = -1, -2  # what a batch's `indices` hold for a background
_DECOY_SHARE = 0.7  # of the drawings, where there are decoys
_PHOTO_SHARE = 0.75  # of the backgrounds, where there are photos
_SHAPES = (30, 400)  # in one drawing


@dataclass(frozen=True, eq=False)
class Backgrounds:
    share: float  # of the training images
    photos: Dataset | None = None
    unknown: np.ndarray | None = None  # [K] bool: the classes that a background may show after all
    decoys: Sequence[Image.Image] = ()  # as large as the canvas

    def is_at(self, position: int) -> bool:
        """Tell whether the training's image at this position is a background. They are evenly spaced."""
        return int((position + 1) * self.share) > int(position * self.share)

    def draw(self, size: tuple[int, int], random: np.random.Generator) -> Sample:
        """Return one of the photos, scaled to fit this width and height, or a drawing of that size."""
        index = DRAWN
        if self.photos and random.random() < _PHOTO_SHARE:
            image = load_sample(self.photos, int(random.integers(len(self.photos))), (max(size),) * 2).image
            index = PHOTO
        elif self.decoys and random.random() < _DECOY_SHARE:
            image = self.decoys[int(random.integers(len(self.decoys)))]
        else:
            image = dead_leaves(size, random)
        gaps = () if self.unknown is None else ((EVERYWHERE, self.unknown),)
        return Sample(image, np.zeros((0, 4)), np.zeros(0, np.int64), np.zeros(0, bool), index, gaps=gaps)


def dead_leaves(size: tuple[int, int], random: np.random.Generator) -> Image.Image:
    """Draw overlapping shapes of all sizes, with shading, blur and grain: the statistics of a photo."""
    count, side = int(np.exp(random.uniform(*np.log(_SHAPES)))), max(size)
    palette = random.uniform(0, 255, (random.integers(2, 12), 3))
    palette += random.random() * (palette.mean(1, keepdims=True) - palette)  # towards grey
    colours = palette[random.integers(len(palette), size=count)] * random.uniform(0.4, 1.3, (count, 1))
    radii = np.sort(side / 2 * 40.0 ** -np.sqrt(random.random(count)))[::-1]  # more small ones, on top
    image = Image.new("RGB", size, tuple(palette[0].astype(int)))
    pen = ImageDraw.Draw(image)
    for colour, radius in zip(colours.clip(0, 255).astype(int).tolist(), radii, strict=True):
        corners = random.choice([3, 4, 4, 6, 24, 24])
        turns = 2 * np.pi * (np.arange(corners) + random.uniform(0, 4 / corners, corners)) / corners
        outline = np.exp(1j * turns).view(float).reshape(-1, 2) @ random.normal(0, radius, (2, 2))
        pen.polygon((outline + random.random(2) * size).ravel().tolist(), tuple(colour))
    light = Image.fromarray(random.normal(1, 0.2, (cells := random.integers(2, 24), cells)).astype("f"))
    pixels = np.asarray(image.filter(ImageFilter.GaussianBlur(random.uniform(0, side / 200))), np.float32)
    pixels *= np.asarray(light.resize(size, Image.Resampling.BICUBIC))[..., None]
    pixels += random.uniform(0, 12) * random.standard_normal((*pixels.shape[:2], 1), np.float32)
    return Image.fromarray(pixels.clip(0, 255).astype(np.uint8))
