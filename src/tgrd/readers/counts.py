"""How many labelled boxes a dataset's files hold, and how many of them a project goes on with."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from tgrd.common.files import read_json, write_json
from tgrd.data.dataset import Dataset
from tgrd.readers.source import Source

COUNTS_FILE = "boxes.json"  # beside a dataset's splits


@dataclass(frozen=True)
class BoxCounts:
    by_class: dict[str, int]  # in the training and validation splits
    in_unused_splits: int = 0  # as a rule, in the test split
    dropped: int = 0  # by a repair
    skipped_images: int = 0  # faulty ones, whose boxes could not be counted

    @property
    def given(self) -> int:
        return sum(self.by_class.values()) + self.in_unused_splits + self.dropped

    @staticmethod
    def of(source: Source, used: Sequence[Dataset]) -> BoxCounts:
        """Count a source's boxes, of which those in the `used` datasets go on."""
        labels = np.concatenate([data.labels for data in used])
        by_class = np.bincount(labels, minlength=len(source.classes)).tolist()
        drops = [kind for kind in source.repairs if "box" in kind and kind.endswith(" dropped")]
        return BoxCounts(
            dict(zip(source.classes, by_class, strict=True)),
            sum(len(data.boxes) for data in source.splits.values()) - len(labels),
            sum(source.repairs[kind].count for kind in drops),
            len(source.skipped),
        )

    def save(self, path: Path) -> None:
        write_json(path, asdict(self))

    @staticmethod
    def load(path: Path) -> BoxCounts:
        return BoxCounts(**read_json(path))
