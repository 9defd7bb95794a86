"""Training batches as a pure function of the seed and the step.

There is no loader state to save, and the global batch is the same for any number of processes or workers.
"""

import math
from collections.abc import Callable

import numpy as np
import torch

from tgrd.config.training import Train
from tgrd.data.batch import Batch
from tgrd.data.dataset import Dataset
from tgrd.data.loading import Sample, collate, load_sample
from tgrd.training.augment import augment

_CACHE_BYTES = 2**29  # a dataset whose scaled images fit in this is decoded once


class TrainingBatches(torch.utils.data.Dataset):
    """`batches[step, part]` is one of `parts` equal slices of the step's global batch."""

    def __init__(self, dataset: Dataset, settings: Train, seed: int, parts: int = 1) -> None:
        self.dataset, self.settings, self.seed, self.parts = dataset, settings, seed, parts
        self._steps_per_pass = math.ceil(len(dataset) / settings.batch_size)
        self._pass: tuple[int, np.ndarray] | None = None
        self._fits = 4 * math.prod(settings.image_size) * len(dataset) <= _CACHE_BYTES
        self._cache: dict[int, Sample] = {}

    def images_at(self, step: int) -> np.ndarray:
        number, position = divmod(step, self._steps_per_pass)
        if self._pass is None or self._pass[0] != number:
            self._pass = number, self._shuffle(number)
        return self._pass[1][position]

    def _shuffle(self, number: int) -> np.ndarray:
        """Return [steps, batch] every image, with tall ones batched apart from wide ones to save padding."""
        random = np.random.default_rng([self.seed, 0, number])
        order = np.resize(
            random.permutation(len(self.dataset)), self._steps_per_pass * self.settings.batch_size
        )
        is_wide = self.dataset.sizes[order, 0] >= self.dataset.sizes[order, 1]
        return random.permutation(order[np.argsort(is_wide, kind="stable")].reshape(self._steps_per_pass, -1))

    def _load(self, index: int) -> Sample:
        sample = self._cache.get(index) or load_sample(self.dataset, index, self.settings.image_size)
        if self._fits and torch.utils.data.get_worker_info() is None:  # each worker would hold its own copy
            self._cache[index] = sample
        return sample

    def __getitem__(self, key: tuple[int, int]) -> Batch:
        step, part = key
        images = self.images_at(step).tolist()
        size = len(images) // self.parts
        return collate(
            [
                augment(
                    self._load(images[slot]), self.settings, np.random.default_rng([self.seed, 1, step, slot])
                )
                for slot in range(part * size, (part + 1) * size)
            ]
        )


MakeBatches = Callable[[Dataset, Train, int, int], TrainingBatches]
