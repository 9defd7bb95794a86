"""Boxes and images that a dataset has more than once."""

from collections import Counter
from itertools import combinations

import numpy as np

from tgrd.data.dataset import Dataset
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
    for (name, one), (other_name, other) in combinations(splits.items(), 2):
        if len(same := np.flatnonzero(np.isin(other.digests, one.digests) & (other.digests != 0))):
            twin = int(np.argmax(one.digests == other.digests[same[0]]))
            findings.warn(
                f"Identical images are in {name} and {other_name}: {len(same):,}, such as {one.path(twin)} "
                f"and {other.path(same[0])}. They flatter the scores; keep each in one split."
            )
