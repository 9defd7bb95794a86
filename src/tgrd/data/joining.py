"""Joining datasets that are labelled for different classes, and may hold the same images."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tgrd.common.progress import note
from tgrd.data.dataset import Dataset, concatenate


def join(parts: Sequence[Dataset]) -> Dataset:
    """Join datasets by class name.

    An image in several of them is kept once, with each class's first labels.
    """
    data = concatenate(parts)
    keeper, labelled = np.arange(len(data)), data.labelled.copy()
    contributes = data.labelled.copy()  # [N, C] whether this copy's boxes of a class are kept
    earlier: dict[int, int] = {}
    start = 0
    for part in parts:
        digests = part.digests.tolist()
        for image, digest in enumerate(digests, start):
            if digest and digest in earlier:
                keeper[image] = first = earlier[digest]
                contributes[image] &= ~labelled[first]
                labelled[first] |= labelled[image]
        earlier = {digest: image for image, digest in enumerate(digests, start)} | earlier
        start += len(part)
    data = replace(data.keep_boxes(contributes[data.owners(), data.labels]), labelled=labelled)
    return data.with_owners(keeper[data.owners()]).take(np.unique(keeper))


def without_validation_images(train: Sequence[Dataset], val: Sequence[Dataset]) -> list[Dataset]:
    """Return each dataset's training split, less the images that another dataset validates on."""
    kept = []
    for number, part in enumerate(train):
        others = [digest for other, split in enumerate(val) if other != number for digest in split.digests]
        leaked = np.isin(part.digests, np.array(others, dtype=np.uint64))
        if leaked.any():
            note(
                f"{leaked.sum()} training images are validation images of another dataset, and are left out."
            )
        kept.append(part.take(np.flatnonzero(~leaked)))
    return kept
