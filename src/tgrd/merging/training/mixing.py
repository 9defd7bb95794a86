"""Batches for a merge: mosaics across datasets, in which small datasets and rare classes get their turn."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from PIL import Image

from tgrd.config.training import Train
from tgrd.data.batch import PAD_MULTIPLE, Batch
from tgrd.data.dataset import Dataset
from tgrd.data.loading import Sample, collate, fitted_sizes
from tgrd.merging.training.backgrounds import DRAWN, Backgrounds
from tgrd.training.augment import FILL, augment_onto
from tgrd.training.batches import TrainingBatches

_RARE = 0.3  # a class in a smaller share of its dataset's images has them drawn more often
_MOST_REPEATS = 4
_EMPTY_IMAGE = 0.25  # a branch draws an image with none of its objects this much as often


def chances(filled: Dataset, given: Dataset, favour_objects: bool = False) -> np.ndarray:
    """Return each image's chance of being drawn. Images that are labelled alike count as one dataset."""
    weights = image_weights(filled, np.unique(given.labelled, axis=0, return_inverse=True)[1].reshape(-1))
    if favour_objects:
        weights = weights * np.where(filled.has_instance(filled.classes), 1, _EMPTY_IMAGE)
    return weights / weights.sum()


def image_weights(data: Dataset, sources: np.ndarray) -> np.ndarray:
    """Return [N] each image's chance, where `sources` [N] numbers the datasets that they come from.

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


def canvas_of(data: Dataset, image_size: tuple[int, int]) -> tuple[int, int]:
    """Return the width and height of the data's commonest shape, as it is trained on."""
    sizes = fitted_sizes(data, image_size)
    width, height = (math.ceil(side / PAD_MULTIPLE) * PAD_MULTIPLE for side in np.median(sizes, axis=0))
    return width, height


class MixedBatches(TrainingBatches):
    """Every image is drawn onto a canvas of the data's commonest shape, alone or as one of four."""

    def __init__(
        self,
        dataset: Dataset,
        settings: Train,
        seed: int,
        parts: int,
        *,
        weights: np.ndarray,
        mosaic: float,
        backgrounds: Backgrounds | None = None,
    ) -> None:
        super().__init__(dataset, settings, seed, parts)
        self._backgrounds = backgrounds or Backgrounds(0)
        self._cumulative, self._mosaic = np.cumsum(weights)[:-1], mosaic
        self._canvas = np.array(canvas_of(dataset, settings.image_size))

    def __getitem__(self, key: tuple[int, int]) -> Batch:
        step, part = key
        size = self.settings.batch_size // self.parts
        slots = range(part * size, (part + 1) * size)
        return collate([self._compose(step, slot) for slot in slots])

    def _compose(self, step: int, slot: int) -> Sample:
        random = np.random.default_rng([self.seed, 2, step, slot])
        if self._backgrounds.is_at(step * self.settings.batch_size + slot):
            background = self._backgrounds.draw(tuple(self._canvas.tolist()), random)
            if background.index == DRAWN:
                return background
            return self._paste([(0, 0, *self._canvas)], lambda _: background, random)
        (width, height), centre = self._canvas, (self._canvas * random.uniform(0.25, 0.75, 2)).astype(int)
        x, y = centre
        tiles = [(0, 0, width, height)]
        if random.random() < self._mosaic:
            tiles = [(0, 0, x, y), (x, 0, width, y), (0, y, x, height), (x, y, width, height)]
        return self._paste(tiles, self._draw, random)

    def _paste(
        self,
        tiles: Sequence[tuple[int, ...]],
        draw: Callable[[np.random.Generator], Sample],
        random: np.random.Generator,
    ) -> Sample:
        canvas = Image.new("RGB", tuple(self._canvas), FILL)
        drawn = [augment_onto(canvas, np.array(tile), draw(random), self.settings, random) for tile in tiles]
        boxes = np.concatenate([sample.boxes for sample in drawn])
        labels = np.concatenate([sample.labels for sample in drawn])
        ignore = np.concatenate([sample.ignore for sample in drawn])
        gaps = tuple(gap for sample in drawn for gap in sample.gaps)
        return Sample(canvas, boxes, labels, ignore, drawn[0].index, int(random.integers(2**31)), gaps)

    def _draw(self, random: np.random.Generator) -> Sample:
        return self._load(int(np.searchsorted(self._cumulative, random.random())))
