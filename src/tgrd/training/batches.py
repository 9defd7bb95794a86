"""Training batches as a pure function of the seed and the step.

There is no loader state to save, and the global batch is the same for any number of processes or workers.
"""

import math
from collections.abc import Callable

import numpy as np
import torch

from tgrd.config.training import Train
from tgrd.data.batch import PAD_MULTIPLE, Batch
from tgrd.data.dataset import Dataset
from tgrd.data.image_cache import ImageCache
from tgrd.data.loading import Sample, collate, fitted_sizes, sample_of
from tgrd.training.augment import augment


class TrainingBatches(torch.utils.data.Dataset):
    """`batches[step, part]` is one of `parts` equal slices of the step's global batch."""

    def __init__(self, dataset: Dataset, settings: Train, seed: int, parts: int = 1) -> None:
        self.dataset, self.settings, self.seed, self.parts = dataset, settings, seed, parts
        self._steps_per_pass = math.ceil(len(dataset) / settings.batch_size)
        self._pass: tuple[int, np.ndarray] | None = None
        self._sizes = fitted_sizes(dataset, settings.image_size)
        self._images = ImageCache(dataset, self._sizes)

    def images_at(self, step: int) -> np.ndarray:
        number, position = divmod(step, self._steps_per_pass)
        if self._pass is None or self._pass[0] != number:
            self._pass = number, self._shuffle(number)
        return self._pass[1][position]

    def _shuffle(self, number: int) -> np.ndarray:
        """Return [steps, batch] every image, with like shapes in one batch, so that little is padded."""
        random = np.random.default_rng([self.seed, 0, number])
        order = np.resize(
            random.permutation(len(self.dataset)), self._steps_per_pass * self.settings.batch_size
        )
        is_wide = self.dataset.sizes[order, 0] >= self.dataset.sizes[order, 1]
        columns, rows = np.ceil(self._sizes[order] / PAD_MULTIPLE).T
        tall_to_wide = np.lexsort([columns - rows, is_wide])  # images of one padded shape stay shuffled
        return random.permutation(order[tall_to_wide].reshape(self._steps_per_pass, -1))

    def _load(self, index: int) -> Sample:
        return sample_of(self.dataset, index, self._images[index])

    def __getitem__(self, key: tuple[int, int]) -> Batch:
        """Every part is padded as the whole batch would be, since a network sees the padding."""
        step, part = key
        images = self.images_at(step).tolist()
        size = len(images) // self.parts
        samples = [
            augment(
                self._load(images[slot]), self.settings, np.random.default_rng([self.seed, 1, step, slot])
            )
            for slot in range(part * size, (part + 1) * size)
        ]
        width, height = self._sizes[images].max(axis=0).tolist()
        return collate(samples, at_least=(height, width))


MakeBatches = Callable[[Dataset, Train, int, int], TrainingBatches]
