"""Batches for a merge: mosaics across datasets, in which small datasets and rare classes get their turn."""

import math
from dataclasses import replace

import numpy as np
from PIL import Image, ImageEnhance

from tgrd.config.training import Train
from tgrd.data.batch import PAD_MULTIPLE, Batch
from tgrd.data.dataset import Dataset
from tgrd.data.loading import Sample, collate, fitted_size
from tgrd.training.augment import FILL, visible
from tgrd.training.batches import TrainingBatches

_RARE = 0.3  # a class in a smaller share of its dataset's images has them drawn more often
_MOST_REPEATS = 4


def image_weights(data: Dataset, sources: np.ndarray) -> np.ndarray:
    """[N] each image's chance of being drawn. `sources` [N] numbers the datasets that they come from.

    A dataset's share grows as the root of its size. Inside it, rare classes are repeated as in LVIS.
    """
    weights, sure = np.ones(len(data)), data.keep_boxes(~data.ignore)
    holds = np.zeros(data.labelled.shape, dtype=bool)
    holds[sure.owners(), sure.labels] = True
    for source in np.unique(sources):
        here = holds[sources == source]
        repeats = np.sqrt(_RARE / here.mean(0).clip(1e-9)).clip(1, _MOST_REPEATS)
        own = (here * repeats).max(1).clip(1)
        weights[sources == source] = own / own.sum() * math.sqrt(len(own))
    return weights / weights.sum()


class MixedBatches(TrainingBatches):
    """Every image is drawn onto a canvas of the data's commonest shape, alone or as one of four."""

    def __init__(
        self, dataset: Dataset, settings: Train, seed: int, parts: int, *, weights: np.ndarray, mosaic: float
    ) -> None:
        super().__init__(dataset, settings, seed, parts)
        self._cumulative, self._mosaic = np.cumsum(weights)[:-1], mosaic
        sizes = np.array([fitted_size(size, settings.image_size) for size in dataset.sizes.tolist()])
        self._canvas = np.ceil(np.median(sizes, axis=0) / PAD_MULTIPLE).astype(int) * PAD_MULTIPLE

    def __getitem__(self, key: tuple[int, int]) -> Batch:
        step, part = key
        size = self.settings.batch_size // self.parts
        slots = range(part * size, (part + 1) * size)
        return collate([self._compose(np.random.default_rng([self.seed, 2, step, slot])) for slot in slots])

    def _compose(self, random: np.random.Generator) -> Sample:
        canvas = Image.new("RGB", tuple(self._canvas), FILL)
        (width, height), centre = self._canvas, (self._canvas * random.uniform(0.25, 0.75, 2)).astype(int)
        x, y = centre
        tiles = [(0, 0, width, height)]
        if random.random() < self._mosaic:
            tiles = [(0, 0, x, y), (x, 0, width, y), (0, y, x, height), (x, y, width, height)]
        drawn = [self._draw(canvas, np.array(tile), random) for tile in tiles]
        boxes, labels, ignore = (
            np.concatenate([getattr(one, name) for one in drawn]) for name in ("boxes", "labels", "ignore")
        )
        gaps = tuple(gap for one in drawn for gap in one.gaps)
        return Sample(canvas, boxes, labels, ignore, drawn[0].index, int(random.integers(2**31)), gaps)

    def _draw(self, canvas: Image.Image, tile: np.ndarray, random: np.random.Generator) -> Sample:
        """Paste a random image into a tile, and give its boxes and gaps in the canvas's pixels."""
        settings = self.settings
        sample = self._load(int(np.searchsorted(self._cumulative, random.random())))
        image, boxes = sample.image, sample.boxes
        if random.random() < settings.flip:
            image = image.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
            boxes = boxes[:, [2, 1, 0, 3]] * [-1, 1, -1, 1] + [image.width, 0, image.width, 0]
        scale, room = (1 + settings.zoom) ** random.uniform(-1, 1), tile[2:] - tile[:2]
        size = np.array(image.size) * scale
        offset = (room - size) * random.random(2) + settings.shift * room * random.uniform(-1, 1, 2)
        low, high = np.ceil(offset.clip(0, room)).astype(int), (offset + size).clip(0, room).astype(int)
        if (high > low).all():
            window = (np.r_[low - offset, high - offset] / scale).clip(0, np.tile(image.size, 2))
            piece = image.resize(tuple(high - low), Image.Resampling.BILINEAR, tuple(window))
            if settings.brightness:
                piece = ImageEnhance.Brightness(piece).enhance(
                    1 + settings.brightness * random.uniform(-1, 1)
                )
            canvas.paste(piece, tuple(tile[:2] + low))
        placed = replace(sample, boxes=boxes * scale + np.tile(offset + tile[:2], 2))
        return replace(visible(placed, tile), gaps=tuple((tuple(tile), gap) for _, gap in sample.gaps))
