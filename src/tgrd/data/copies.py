"""Finding the images of a dataset that show the same thing: copies of a photo, and near-duplicates."""

import os
import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from PIL import Image

from tgrd.common.cores import count_cores, in_threads
from tgrd.common.errors import UserError
from tgrd.common.progress import progress
from tgrd.data.dataset import Dataset
from tgrd.data.images import open_rgb

_SIDE = 32  # pixels of the grey thumbnail from which a fingerprint is made
_FREQUENCIES = 12  # along each side
_LEAST_CONTRAST = 1.0  # grey levels of standard deviation: a flatter thumbnail is like no other
# The cosine of two fingerprints from which their images are near-duplicates. Neighbours by name, as a video's
# frames are, need less: there are few such pairs, so few are alike by chance.
_ALIKE, _ALIKE_NEIGHBOURS = 0.9, 0.75
_BLOCK = 128  # images that are read, or compared with all the others, at a time
_ROBOFLOW_PHOTO = re.compile(r"(.+?)\.rf\.[0-9a-f]+")  # as in A0_jpg.rf.292a08.jpg
_ROBOFLOW_VIDEO = re.compile(r"(.+_(?:mp4|mov|avi|mkv|webm))-\d+_jpg\.rf\.", re.IGNORECASE)

_Link = list[int]  # images that belong together


@dataclass(frozen=True, eq=False)
class Copies:
    """Two groupings of N images. A group's number is the index of its first image."""

    photos: np.ndarray  # [N] joins identical files, and the augmented copies that Roboflow names alike
    scenes: np.ndarray  # [N] also joins images that look alike, and through them a whole run of frames
    fingerprints: np.ndarray  # [N, D]

    def closest(self, image: int, among: np.ndarray) -> int:
        """Return the image of `among` that is a copy of this one, or else the most alike of its scene."""
        among = among[self.scenes[among] == self.scenes[image]]
        is_copy = self.photos[among] == self.photos[image]
        likeness = _likeness(self.fingerprints[[image]], self.fingerprints[among])[0]
        return int(among[np.argmax(likeness + is_copy)])


def find_copies(data: Dataset) -> Copies:
    """Read each image once at a small size, and compare every pair, also mirrored.

    An image that cannot be read is grouped by its name and its digest alone.
    """
    paths = data.paths()
    fingerprints = _fingerprints(paths)
    photos, scenes = _Groups(len(data)), _Groups(len(data))
    files = [digest or path for digest, path in zip(data.digests.tolist(), paths, strict=True)]
    for link in (*_equal(files), *_equal(_named(_ROBOFLOW_PHOTO, paths))):
        photos.join(link)
        scenes.join(link)
    for link in (*_equal(_named(_ROBOFLOW_VIDEO, paths)), *_alike_neighbours(paths, fingerprints)):
        scenes.join(link)
    _join_alike(scenes, fingerprints)
    return Copies(photos.numbers(), scenes.numbers(), fingerprints)


def natural_order(names: Sequence[str]) -> np.ndarray:
    """Return the indices that sort the names with `frame9` before `frame10`."""
    padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), name) for name in names]
    return np.array(sorted(range(len(names)), key=padded.__getitem__), dtype=np.int64)


class _Groups:
    """Disjoint sets of images. Each image points at an earlier one of its set, and the first at itself."""

    def __init__(self, count: int) -> None:
        self.earlier = np.arange(count)

    def join(self, images: _Link | np.ndarray) -> None:
        firsts = self._firsts(np.asarray(images))
        self.earlier[firsts] = self.earlier[images] = firsts.min()

    def numbers(self) -> np.ndarray:
        return self._firsts(self.earlier)

    def _firsts(self, images: np.ndarray) -> np.ndarray:
        while (self.earlier[images] != images).any():
            images = self.earlier[images]
        return images


def _named(pattern: re.Pattern[str], paths: Sequence[Path]) -> list[str | None]:
    return [match[1] if (match := pattern.match(path.name)) else None for path in paths]


def _equal(keys: Iterable[Hashable]) -> list[_Link]:
    images: dict[Hashable, list[int]] = {}
    for image, key in enumerate(keys):
        images.setdefault(key, []).append(image)
    return [link for key, link in images.items() if key is not None and len(link) > 1]


def _alike_neighbours(paths: Sequence[Path], fingerprints: np.ndarray) -> Iterator[_Link]:
    """A video's frames follow each other in one folder, or by name across the folders of the splits."""
    for names in ([os.fspath(path) for path in paths], [path.name for path in paths]):
        for before, after in pairwise(natural_order(names).tolist()):
            if fingerprints[before] @ fingerprints[after] > _ALIKE_NEIGHBOURS:
                yield [before, after]


def _join_alike(groups: _Groups, fingerprints: np.ndarray) -> None:
    images = np.flatnonzero(fingerprints.any(axis=1))  # not the blank or the missing ones
    fingerprints = fingerprints[images]
    for start in progress(range(0, len(images), _BLOCK), "comparing images"):
        end = start + _BLOCK
        is_alike = _likeness(fingerprints[start:end], fingerprints[:end]) > _ALIKE
        np.fill_diagonal(is_alike[:, start:], False)
        for row in np.flatnonzero(is_alike.any(axis=1)):
            groups.join(images[np.append(np.flatnonzero(is_alike[row]), start + row)])


def _likeness(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return [A, B] the cosine of each pair, as it is or with one image mirrored, whichever is greater."""
    half = first.shape[1] // 2
    likeness = np.abs(first[:, half:] @ second[:, half:].T)
    likeness += first[:, :half] @ second[:, :half].T
    return likeness


def _fingerprints(paths: Sequence[Path]) -> np.ndarray:
    """Return [N, D] unit vectors, or zeros for a blank image. Mirroring negates a vector's second half.

    They hold a thumbnail's cosine transform. Each term is weighted by its frequency, so that edges count and
    not the smooth shading that the unrelated images of a uniform dataset share.
    """
    frequencies = np.arange(_FREQUENCIES)
    waves = np.cos(np.pi * np.outer(frequencies, np.arange(_SIDE) + 0.5) / _SIDE)
    waves[0] /= np.sqrt(2)
    weights = np.hypot(frequencies[:, None], frequencies)

    def of_block(start: int) -> np.ndarray:
        thumbnails = np.stack([_thumbnail(path) for path in paths[start : start + _BLOCK]])
        terms = waves @ thumbnails @ waves.T * weights
        terms = np.stack([terms[..., 0::2], terms[..., 1::2]], axis=1).reshape(len(terms), -1)
        terms[thumbnails.std(axis=(1, 2)) < _LEAST_CONTRAST] = 0
        return (terms / np.linalg.norm(terms, axis=1, keepdims=True).clip(min=1)).astype(np.float32)

    starts = range(0, len(paths), _BLOCK)
    with closing(in_threads(of_block, starts, min(8, count_cores()))) as blocks:
        return np.concatenate(list(progress(blocks, "looking for copies", len(starts))))


def _thumbnail(path: Path) -> np.ndarray:
    size = (_SIDE, _SIDE)
    try:
        return np.asarray(open_rgb(path, size).convert("L").resize(size, Image.Resampling.BOX))
    except UserError:
        return np.zeros(size, dtype=np.uint8)
