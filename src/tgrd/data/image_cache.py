"""Decoding and scaling each image of a small dataset only once, for all of a loader's workers."""

import mmap
from typing import Any

import numpy as np
import psutil
from PIL import Image

from tgrd.data.dataset import Dataset, offsets_of
from tgrd.data.loading import load_image

_MOST_BYTES = 2**31
_MOST_OF_FREE_MEMORY = 1 / 8  # a machine may have eight GPUs, each with a process and a cache of its own
_COPIES = 8  # the most workers that `runtime.workers: auto` starts


class ImageCache:
    """`cache[index]` is an image at its entry of `sizes` [N, 2]. Nothing is kept of a dataset that is large.

    Forked workers share the pixels. They lie in an anonymous mapping, which takes memory only as it is
    filled, and which the size of /dev/shm does not limit.
    """

    def __init__(self, dataset: Dataset, sizes: np.ndarray, copies: int = 1) -> None:
        self._dataset, self._sizes = dataset, sizes
        self._offsets = len(sizes) + offsets_of(3 * sizes.prod(axis=1))  # after a flag for each image
        room = min(_MOST_BYTES, _MOST_OF_FREE_MEMORY * psutil.virtual_memory().available) / copies
        self._memory = mmap.mmap(-1, int(self._offsets[-1])) if 0 < self._offsets[-1] <= room else None

    def __getitem__(self, index: int) -> Image.Image:
        width, height = self._sizes[index].tolist()
        if self._memory is None:
            return load_image(self._dataset, index, (width, height))
        pixels = slice(self._offsets[index], self._offsets[index + 1])
        if self._memory[index]:
            return Image.frombytes("RGB", (width, height), self._memory[pixels])
        image = load_image(self._dataset, index, (width, height))
        self._memory[pixels] = image.tobytes()  # two workers at once write the same bytes
        self._memory[index] = True
        return image

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker that is not forked, as on macOS and Windows, gets a smaller cache of its own."""
        return ImageCache, (self._dataset, self._sizes, _COPIES)
