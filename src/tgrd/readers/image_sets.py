"""The splits that VOC's `ImageSets` give: in one list for each split, or in one for each class and split."""

import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from tgrd.common.errors import UserError, some
from tgrd.common.text import read_text
from tgrd.readers.lists import class_lists, image_sets, name_in
from tgrd.readers.reader import Reading
from tgrd.readers.splits import by_split, split_named
from tgrd.readers.tree import fold, nearest, portable

_FLAGGED = re.compile(r"(.*\S)\s+(-1|0|\+?1)")  # the class is absent, only difficult, or there


def splits_of_image_sets(
    origins: Mapping[Path, Path], classes: Mapping[Path, Collection[str]], reading: Reading
) -> dict[str, list[Path]]:
    """Return each split's images, or nothing if there is no list.

    `origins` and `classes` give each image's label file and the classes in it. A split's own list counts;
    the lists of single classes stand in for one that is missing. Beside the list of any split they may be
    leftovers, so the absent images that they name are no fault.
    """
    plain, of_classes, findings = image_sets(reading), class_lists(reading), reading.findings
    reading.followed.update(plain, of_classes)
    finder = _Finder(origins, reading)
    listed = {split_named(file.stem) for file in plain}
    standing_in = [file for file in of_classes if split_named(file.stem) not in listed]
    groups = by_split(((split_named(file.stem), file) for file in [*plain, *standing_in]), findings)
    splits = {
        split: {image for file in files for image, _ in finder.rows(file, file in plain or not plain)}
        for split, files in groups.items()
    }
    if finder.absent:
        findings.warn(f"Lists of single classes name images that are not here: {some(finder.absent)}.")
    for split in [split for split in splits if split != "train" and split not in listed]:
        for image in sorted(splits[split] & splits.get("train", set())):  # VoTT divides each class anew
            splits[split].remove(image)
            findings.repair(f"image that class lists give to both train and {split} read as train", image)
    splits = {split: images for split, images in splits.items() if images or split in listed or not plain}
    strays, belied = [], []
    for file in of_classes:
        name, members = fold(file.stem.rpartition("_")[0]), splits.get(str(split_named(file.stem)))
        for image, flag in finder.rows(file, must_exist=False):
            if members is not None and file not in standing_in and image not in members:
                strays.append(f"{image.name} in {file}")
            if flag == 1 and image in classes and name not in map(fold, classes[image]):
                belied.append(f"{image.name} in {file}")
    if strays:
        findings.warn(
            f"Lists of single classes differ from their split's list, which is used: {some(strays)}."
        )
    if belied:
        findings.warn(f"Listed as showing a class of which their labels have no box: {some(belied)}.")
    if splits and (unlisted := sorted(set(origins).difference(*splits.values()))):
        findings.warn(f"Not read, as no split's list has them: {some(unlisted)}.")
    return {split: sorted(images) for split, images in splits.items()}


class _Finder:
    """Finds the image that a row means. A row names a label file, or else an image."""

    def __init__(self, origins: Mapping[Path, Path], reading: Reading) -> None:
        self._reading = reading
        self.absent: list[str] = []  # the rows that were passed over
        self._image_of = {path: image for image, path in origins.items()}
        self._by_stem: dict[str, list[Path]] = {}
        for path in origins.values():
            self._by_stem.setdefault(fold(path.stem), []).append(path)

    def rows(self, file: Path, must_exist: bool) -> Iterator[tuple[Path, int | None]]:
        """Yield each row's image, and the number after it that says whether it shows the list's class."""
        images, has_flags = self._reading.images, not file.stem.isalpha()
        for line, row in enumerate(read_text(file).split("\n"), start=1):
            if not (name := portable(row)):
                continue
            flag, found = None, [] if has_flags else self._fitting(name, file)
            if not found:
                if flagged := _FLAGGED.fullmatch(name):
                    name, flag = flagged[1], int(flagged[2])
                found = self._fitting(name, file) or self._fitting(name_in(name), file)
            try:
                if (image := images.choose(found, name, None, file)) is None:
                    other = images.unsupported.get(fold(name))
                    fault = (
                        f"is in an unsupported format: {other}. Convert" if other else "is missing. Restore"
                    )
                    raise UserError(
                        f"{file}, line {line}: the image {name!r} {fault} it, or remove the line."
                    )
                yield image, flag
            except UserError as error:
                if must_exist:
                    self._reading.findings.fault(name, error)
                else:
                    self.absent.append(f"{name} in {file}")

    def _fitting(self, name: str, file: Path) -> list[Path]:
        described = nearest(self._by_stem.get(fold(name), []), file)
        return [self._image_of[path] for path in described] or nearest(
            self._reading.images.fitting(name), file
        )
