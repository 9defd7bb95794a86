"""The one dataset type. Flat arrays, so loader workers share it instead of copying it."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

from tgrd.common.files import atomic

TRUE_LABEL = -1.0  # the `scores` entry of a box that came with the data

_PER_IMAGE = ("files", "image_ids", "sizes", "digests", "labelled")
_PER_BOX = ("boxes", "labels", "areas", "ignore", "scores")


@dataclass(frozen=True, eq=False)
class Dataset:
    """N images with M boxes of C classes. Image i owns the boxes `offsets[i]:offsets[i + 1]`."""

    classes: tuple[str, ...]
    category_ids: tuple[int | str, ...]  # [C] the user's own ids, for output
    files: np.ndarray  # [N] bytes: os.fsencode of each path
    image_ids: np.ndarray  # [N] bytes: the user's own id as JSON, for output
    sizes: np.ndarray  # [N, 2] int32 width, height, after EXIF rotation
    digests: np.ndarray  # [N] uint64 hash of the file's bytes; 0 when it was not read
    labelled: np.ndarray  # [N, C] bool: every object of the class in the image has a box
    offsets: np.ndarray  # [N + 1] int64
    boxes: np.ndarray  # [M, 4] float64 x1, y1, x2, y2 in pixels
    labels: np.ndarray  # [M] int32 index into classes
    areas: np.ndarray  # [M] float64, for COCO's size ranges
    ignore: np.ndarray  # [M] bool: crowd, difficult or uncertain, so neither object nor background
    scores: np.ndarray  # [M] float32 confidence of a model-labelled box, or TRUE_LABEL

    def __len__(self) -> int:
        return len(self.files)

    def path(self, image: int) -> Path:
        return Path(os.fsdecode(self.files[image]))

    def paths(self) -> list[Path]:
        return [self.path(image) for image in range(len(self))]

    def image_id(self, image: int) -> int | str:
        return json.loads(self.image_ids[image])

    def span(self, image: int) -> slice:
        """Return where an image's boxes lie in the per-box arrays."""
        return slice(self.offsets[image], self.offsets[image + 1])

    def owners(self) -> np.ndarray:
        """Return [M] the image of each box."""
        return np.repeat(np.arange(len(self)), np.diff(self.offsets))

    def has_instance(self, classes: Sequence[str]) -> np.ndarray:
        """Return [N] whether the image holds an object of one of these classes."""
        wanted = np.array([name in classes for name in self.classes], dtype=bool)
        return np.bincount(self.owners()[wanted[self.labels] & ~self.ignore], minlength=len(self)) > 0

    def take(self, images: np.ndarray) -> Dataset:
        """These images (indices), in this order."""
        counts = np.diff(self.offsets)[images]
        offsets = offsets_of(counts)
        rows = np.repeat(self.offsets[images] - offsets[:-1], counts) + np.arange(offsets[-1])
        return replace(
            self,
            offsets=offsets,
            **{name: getattr(self, name)[images] for name in _PER_IMAGE},
            **{name: getattr(self, name)[rows] for name in _PER_BOX},
        )

    def keep_boxes(self, keep: np.ndarray) -> Dataset:
        """Return the same images with only the boxes of a [M] mask."""
        offsets = offsets_of(np.bincount(self.owners()[keep], minlength=len(self)))
        return replace(self, offsets=offsets, **{name: getattr(self, name)[keep] for name in _PER_BOX})

    def with_owners(self, owners: np.ndarray) -> Dataset:
        """Give box j to image `owners[j]`."""
        order = np.argsort(owners, kind="stable")
        offsets = offsets_of(np.bincount(owners, minlength=len(self)))
        return replace(self, offsets=offsets, **{name: getattr(self, name)[order] for name in _PER_BOX})

    def with_classes(self, classes: Sequence[str]) -> Dataset:
        """Renumber by name. Other classes' boxes go; a class new to the data is labelled nowhere."""
        position = {name: index for index, name in enumerate(classes)}
        renumber = np.array([position.get(name, -1) for name in self.classes], dtype=np.int32)
        labelled = np.zeros((len(self), len(classes)), dtype=bool)
        labelled[:, renumber[renumber >= 0]] = self.labelled[:, renumber >= 0]
        ids = dict(zip(self.classes, self.category_ids, strict=True))
        kept = self.keep_boxes(renumber[self.labels] >= 0)
        return replace(
            kept,
            classes=tuple(classes),
            category_ids=tuple(ids.get(name, name) for name in classes),
            labels=renumber[kept.labels],
            labelled=labelled,
        )

    def save(self, path: Path) -> None:
        """Equal datasets give equal bytes, so DVC reruns nothing after an unchanged result."""
        arrays = {field.name: getattr(self, field.name) for field in fields(self)[2:]}
        with atomic(path) as scratch, scratch.open("wb") as file:
            np.savez(file, names=np.array(json.dumps([self.classes, self.category_ids])), **arrays)

    @staticmethod
    def load(path: Path) -> Dataset:
        with np.load(path) as stored:
            arrays = dict(stored)
        classes, category_ids = json.loads(arrays.pop("names").item())
        return Dataset(tuple(classes), tuple(category_ids), **arrays)


def offsets_of(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def concatenate(parts: Sequence[Dataset]) -> Dataset:
    """Join datasets by class name. Each image stays labelled only for the classes of its own part."""
    classes = list(dict.fromkeys(name for part in parts for name in part.classes))
    same = [part.with_classes(classes) for part in parts]
    columns: dict = {
        name: np.concatenate([getattr(part, name) for part in same]) for name in _PER_IMAGE + _PER_BOX
    }
    offsets = offsets_of(np.concatenate([np.diff(part.offsets) for part in same]))
    return replace(same[0], offsets=offsets, **columns)
