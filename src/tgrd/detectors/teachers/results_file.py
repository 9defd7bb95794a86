"""Any detector's predictions, in a COCO results file that names its images and classes."""

from __future__ import annotations

import filecmp
import json
import math
import operator
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.common.text import load_json
from tgrd.detectors.base import Picture, Prediction, Spec
from tgrd.detectors.teachers.foreign import Foreign, Stored, best_of

_FORM = '{"file_name": "images/1.jpg", "category_name": "cat", "bbox": [x, y, width, height], "score": 0.9}'
_LIST_OF_OBJECTS = re.compile(rb'\s*\[\s*\{\s*"')
_NOMINAL_SIZE = (640, 640)  # nothing is scaled
_OVERHANG = 1.1  # of the image's side: a box that starts beyond this is of another image


class ResultsFile(Foreign):
    """Looks each picture up by its path. One that the file does not name has no object."""

    def __init__(self, spec: Spec, files: Sequence[str] = (), table: Tensor | None = None) -> None:
        super().__init__(spec)
        self.files = Stored(json.dumps(list(files)).encode())
        self.table = Stored(b"" if table is None else table)  # [D, 7] file, label, x1, y1, x2, y2, score

    @staticmethod
    def recognises(path: Path, start: bytes) -> bool:
        return bool(start) and (path.suffix.lower() == ".json" or bool(_LIST_OF_OBJECTS.match(start)))

    @staticmethod
    def read(path: Path, names: Sequence[str] | None) -> ResultsFile:
        entries = load_json(path)
        if not isinstance(entries, list):
            is_dataset = isinstance(entries, dict) and "annotations" in entries
            cure = "A dataset's labels go in --data." if is_dataset else f"Write each as {_FORM}."
            raise UserError(f"{path} is neither a model nor a list of detections. {cure}")
        if not entries:
            raise UserError(f"{path} holds no detection. Write it again with a lower threshold.")
        files: dict[tuple[str, ...], tuple[int, str]] = {}
        order: dict[str, tuple[float, int]] = {}  # by category_id where there is one, else as they come
        rows = []
        for number, entry in enumerate(entries, start=1):
            file, name, (x, y, width, height, score) = _parse(entry, path, number)
            given = entry.get("category_id")
            _, label = order.setdefault(name, (given if isinstance(given, int) else math.inf, len(order)))
            index, _ = files.setdefault(_spelling(file), (len(files), file))
            rows.append((index, label, x, y, x + width, y + height, score))
        classes = tuple(sorted(order, key=order.__getitem__))
        table = torch.tensor(rows, dtype=torch.float64)
        table[:, 1] = torch.tensor([order[name][1] for name in classes]).argsort()[table[:, 1].long()]
        spec = Spec(family="results", classes=classes, image_size=_NOMINAL_SIZE, inner={"file": path.name})
        return ResultsFile(spec, [file for _, file in files.values()], table)

    @cached_property
    def _matcher(self) -> _Matcher:
        return _Matcher(json.loads(bytes(self.files)), self._name)

    @cached_property
    def _rows(self) -> tuple[Tensor, ...]:
        """Each file's detections."""
        files = self.table.value[:, 0].long()
        return self.table.value[files.argsort(stable=True)].split(files.bincount().tolist())

    @property
    def _name(self) -> str:
        return f"The results file {(self.spec.inner or {}).get('file')}"

    def expect(self, paths: Sequence[Path]) -> None:
        matcher = self._matcher
        absent = [path for path, file in zip(paths, matcher.match(paths), strict=True) if file is None]
        if absent and not matcher.owners:
            raise UserError(
                f"{self._name} covers none of these {len(paths):,} images: it has names like "
                f"{matcher.files[0]}, and they are like {absent[0]}. Run its detector on them too."
            )
        if moved := matcher.moved():
            note(f"note: {self._name} has other folders than the images: {moved[0]} is taken for {moved[1]}.")
        if absent:
            note(
                f"note: {self._name} has nothing for {len(absent):,} of {len(paths):,} images, such as "
                f"{absent[0]}. They count as showing none of its classes."
            )

    def find(
        self,
        pictures: Sequence[Picture],
        score_threshold: float = 0.05,
        max_detections: int = 100,
        scale: float = 1.0,
    ) -> list[Prediction]:
        paths = [picture.path for picture in pictures if picture.path]
        if len(paths) < len(pictures):
            raise UserError(f"{self._name} knows images only by name. Give the path of an image file.")
        predictions = []
        for picture, file in zip(pictures, self._matcher.match(paths), strict=True):
            rows = self.table.value[:0] if file is None else self._rows[file]
            if (rows[:, 2:4] > _OVERHANG * torch.tensor(picture.image.size)).any():
                raise UserError(
                    f"{self._name} has a box outside {picture.path}, which has {picture.image.width} × "
                    f"{picture.image.height} pixels. Write it for these images, upright and unscaled."
                )
            found = Prediction(rows[:, 2:6], rows[:, 6], rows[:, 1])
            least = math.nextafter(score_threshold, -1)  # a score just over it may have been rounded to it
            predictions.append(best_of(found, picture, least, max_detections))
        return predictions


class _Matcher:
    """Which of the file's names means which image, though the images may have moved since.

    An image takes the name with which its path shares the longest ending. A name is not its own if another
    image fits that name better, among those seen or on disk. A tie is an error.
    """

    def __init__(self, files: Sequence[str], name: str) -> None:
        self.files, self._name = files, name
        self._parts = [_parts(file) for file in files]
        self._by_last: dict[str, list[int]] = defaultdict(list)
        for index, parts in enumerate(self._parts):
            self._by_last[parts[-1]].append(index)
        self.owners: dict[int, tuple[int, Path]] = {}  # each name's image, and the length of their ending
        self._matched: dict[Path, int | None] = {}
        self._folders: dict[tuple, list[Path]] = {}

    def match(self, paths: Sequence[Path]) -> list[int | None]:
        images = [Path(os.path.normpath(path.absolute())) for path in paths]
        fits = {image: self._best(image) for image in images if image not in self._matched}
        for image in sorted(fits, key=lambda image: -fits[image][0]):
            length, file = fits[image]
            self._matched[image] = file if file is not None and self._claim(file, length, image) else None
        return [self._matched[image] for image in images]

    def moved(self) -> tuple[str, Path] | None:
        """Return a name that fits its image only in part, and that image."""
        owners = self.owners.items()
        return next(((self.files[f], image) for f, (n, image) in owners if n < len(self._parts[f])), None)

    def _best(self, image: Path) -> tuple[int, int | None]:
        spellings = {_parts(str(image)), _parts(os.path.realpath(image))}
        fits: dict[int, int] = defaultdict(int)
        for parts in spellings:
            for file in self._by_last.get(parts[-1], ()):
                fits[file] = max(fits[file], _shared_ending(parts, self._parts[file]))
        ranks = defaultdict(list)
        for file, length in fits.items():
            ranks[length, length == len(self._parts[file])].append(file)
        for (length, _), tied in sorted(ranks.items(), reverse=True):
            left = [file for file in tied if not self._is_elsewhere(file, length, image)]
            if len(left) > 1:
                raise self._ambiguous(f"{self.files[left[0]]} and {self.files[left[1]]} both fit {image}")
            if left:
                return length, left[0]
        return 0, None

    def _is_elsewhere(self, file: int, length: int, image: Path) -> bool:
        """Tell whether a different image, near this one or the working folder, has more of the name."""
        *folders, last = self._parts[file]
        key = image.parent, tuple(folders), length
        if key not in self._folders:
            roots = dict.fromkeys([*image.parents, Path.cwd(), *Path.cwd().parents])
            endings = (folders[start:] for start in range(len(folders) + 1 - length))
            places = (root.joinpath(*ending) for ending in endings for root in roots)
            self._folders[key] = [place for place in places if os.path.isdir(place)]  # noqa: PTH112
        rivals = [folder / last for folder in self._folders[key] if os.path.isfile(folder / last)]  # noqa: PTH113
        return bool(rivals) and not any(_is_copy(rival, image) for rival in rivals)

    def _claim(self, file: int, length: int, image: Path) -> bool:
        longest, owner = self.owners.setdefault(file, (length, image))
        if _is_copy(owner, image):
            return True
        if length >= longest:
            raise self._ambiguous(f"{self.files[file]} fits both {owner} and {image}")
        return False

    def _ambiguous(self, problem: str) -> UserError:
        return UserError(f"{self._name} is ambiguous: {problem}. Give each `file_name` more of its folders.")


def _shared_ending(first: Sequence[str], other: Sequence[str]) -> int:
    return sum(takewhile(bool, map(operator.eq, reversed(first), reversed(other))))


def _is_copy(first: Path, other: Path) -> bool:
    return first == other or filecmp.cmp(first, other, shallow=False)


def _spelling(name: str) -> tuple[str, ...]:
    """Return a path from any system, as its folders and file name."""
    parts = unicodedata.normalize("NFC", name).replace("\\", "/").split("/")
    return tuple(part for part in parts if part not in ("", "."))


def _parts(name: str) -> tuple[str, ...]:
    """Return the part of its spelling that holds wherever it was written: what follows the last `..`."""
    parts = _spelling(name)
    return parts[len(parts) - parts[::-1].index("..") :] if ".." in parts else parts


def _parse(entry: Any, path: Path, number: int) -> tuple[str, str, list[float]]:
    try:
        file, name = entry["file_name"], entry["category_name"]
        numbers = [float(value) for value in entry["bbox"] + [entry["score"]]]
    except KeyError as error:
        problem = f"has no {error}"
    except (TypeError, ValueError, OverflowError):
        problem = "is malformed"
    else:
        if not (isinstance(file, str) and _parts(file) and isinstance(name, str) and name):
            problem = "needs text for 'file_name' and 'category_name'"
        elif len(numbers) != 5 or not all(map(math.isfinite, numbers)) or min(numbers[2:4]) < 0:
            problem = "needs a finite score and a box of four finite numbers with no negative size"
        elif not 0 <= numbers[4] <= 1:
            problem = f"has the score {numbers[4]:g}, which is not from 0 to 1"
        else:
            return file, name, numbers
    raise UserError(f"{path}: detection {number} {problem}. Write each as {_FORM}.")
