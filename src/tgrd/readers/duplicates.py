"""Boxes and images that a dataset has more than once."""

from collections import Counter
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from tgrd.data.copies import find_copies
from tgrd.data.dataset import Dataset, concatenate
from tgrd.readers.findings import Findings


def repeated_boxes(dataset: Dataset) -> np.ndarray:
    """Return [M] whether an earlier box of the image has the same class, corners and ignore flag."""
    rows = np.column_stack([dataset.owners(), dataset.labels, dataset.ignore, dataset.boxes])
    order = np.lexsort(rows.T[::-1])
    repeated = np.zeros(len(rows), dtype=bool)
    repeated[order[1:]] = (rows[order[1:]] == rows[order[:-1]]).all(1)
    return repeated


def without_repeats(dataset: Dataset, findings: Findings) -> Dataset:
    repeated = repeated_boxes(dataset)
    if not repeated.any():
        return dataset
    findings.repair(
        "exact duplicate of a box dropped", dataset.path(dataset.owners()[repeated][0]), repeated.sum()
    )
    return dataset.keep_boxes(~repeated)


def warn_of_repeated_images(splits: dict[str, Dataset], findings: Findings) -> None:
    for name, dataset in splits.items():
        files = dataset.files.tolist()
        if twice := [file for file, count in Counter(files).items() if count > 1]:
            findings.warn(
                f"Images are listed more than once in {name}: {len(twice):,}, such as "
                f"{dataset.path(files.index(twice[0]))}. Each entry has only its own boxes; join them."
            )
    for (name, first), (other_name, other) in combinations(splits.items(), 2):
        if len(same := np.flatnonzero(_are_identical(other, first))):
            twin = int(np.argmax(first.digests == other.digests[same[0]]))
            findings.warn(
                f"Identical images are in {name} and {other_name}: {len(same):,}, such as {first.path(twin)} "
                f"and {other.path(same[0])}. They flatter the scores; keep each in one split."
            )


@dataclass(frozen=True)
class Leak:
    """The images of one split that have a copy or a near-duplicate in an earlier split."""

    split: str
    also_in: str
    images: int
    identical: int  # of these images, byte for byte
    example: tuple[str, str]  # a file of each split

    def warning(self) -> str:
        return (
            f"Images of {self.split} have a copy or a near-duplicate in {self.also_in}: {self.images:,}, "
            f"such as {self.example[0]} and {self.example[1]}. They flatter the scores. Keep the copies of a "
            "photo and the frames of a video in one split, or give a single split and let tgrd divide it."
        )


def find_leaks(splits: dict[str, Dataset]) -> list[Leak]:
    """Count what crosses each pair of splits. This reads every image again."""
    if len(splits) < 2:
        return []
    whole = concatenate(list(splits.values()))
    copies = find_copies(whole)
    owners = np.repeat(list(splits), [len(dataset) for dataset in splits.values()])
    leaks = []
    for earlier, later in combinations(splits, 2):
        known, new = np.flatnonzero(owners == earlier), np.flatnonzero(owners == later)
        is_leaked = np.isin(copies.scenes[new], copies.scenes[known])
        if is_leaked.any():
            is_identical = _are_identical(splits[later], splits[earlier])
            image = int(new[np.argmax(is_leaked * (2 - is_identical))])  # identical ones are named elsewhere
            example = str(whole.path(image)), str(whole.path(copies.closest(image, known)))
            leaks.append(Leak(later, earlier, int(is_leaked.sum()), int(is_identical.sum()), example))
    return leaks


def _are_identical(images: Dataset, others: Dataset) -> np.ndarray:
    """Return [N] whether each of the images has the same bytes as one of the others."""
    return np.isin(images.digests, others.digests) & (images.digests != 0)
