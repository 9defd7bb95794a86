"""The files under a folder, and which of them a name written on another machine means."""

import filecmp
import os
import unicodedata
from collections.abc import Collection, Sequence
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote

from tgrd.common.errors import UserError
from tgrd.data.images import IMAGE_SUFFIXES, find_files, name_bytes, readable
from tgrd.readers.findings import Findings, some
from tgrd.readers.splits import split_of_folder

_MASKS = {"segmentationclass", "segmentationobject"}


def fold(name: str) -> str:
    """One spelling for names that differ only in capitals or in how accents are encoded."""
    return name.lower() if name.isascii() else unicodedata.normalize("NFC", readable(name)).casefold()


def portable(name: str) -> str:
    """A path written in a file, as this system spells it, whatever its locale."""
    return os.fsdecode(name_bytes(name.strip().strip('"').replace("\\", "/")))


class Tree:
    """The folder is listed once, and only when something has to be searched for."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._absolute = root.absolute()

    @cached_property
    def files(self) -> list[Path]:
        return find_files(self.root)

    @cached_property
    def images(self) -> list[Path]:
        return [file for file in self.ending(*IMAGE_SUFFIXES) if file.parts[-2:][0].lower() not in _MASKS]

    def ending(self, *suffixes: str) -> list[Path]:
        return [file for file in self.files if file.name.lower().endswith(suffixes)]

    @cached_property
    def _by_tail(self) -> dict[str, list[Path]]:
        """`a/b/c.jpg` is listed under `c.jpg`, `b/c.jpg` and `a/b/c.jpg`, and the same without `.jpg`."""
        index: dict[str, list[Path]] = {}
        for image in self.images:
            parts = [fold(part) for part in image.parts[max(len(self.root.parts) - 1, 0) :]]
            for start in range(len(parts)):
                tail = "/".join(parts[start:])
                index.setdefault(tail, []).append(image)
                index.setdefault(tail.rpartition(".")[0], []).append(image)
        return index

    def fitting(self, name: str) -> list[Path]:
        """The images whose paths end most like `name`, which may lack its ending."""
        for spelling in dict.fromkeys((name, unquote(name), unquote(name.partition("?")[0]))):
            parts = fold(portable(spelling)).split("/")[-32:]
            for start in range(len(parts)):
                if found := self._by_tail.get("/".join(parts[start:])):
                    return found
        return []

    def split_of(self, file: Path) -> str | None:
        return split_of_folder(file.parent, self.root)

    @cached_property
    def _splits(self) -> set[str | None]:
        return {split_of_folder(folder, self.root) for folder in {image.parent for image in self.images}}

    def choose(self, found: Sequence[Path], name: str, split: str | None, origin: Path) -> Path | None:
        """The one image that fits. A split with a folder of its own never borrows another split's image."""
        if split and split in self._splits:
            own = [image for image in found if self.split_of(image) == split]
            found = own or [image for image in found if self.split_of(image) is None]
        if len(found) > 1:
            written = portable(name).rpartition("/")[2]
            found = [image for image in found if written in (image.name, image.stem)] or found
        if len(found) > 1:
            raise UserError(
                f"{origin}: the image {name!r} could be any of {some(found)}. "
                "Give the images folder, or make the names differ."
            )
        return found[0] if found else None

    def locate(
        self, names: Sequence[str], folders: Sequence[Path], split: str, origin: Path, findings: Findings
    ) -> list[Path]:
        """Each name's file: from the first of `folders` that has it, or by search, or where it should be."""
        folders = [folder for folder in dict.fromkeys(folders) if folder.is_dir()] or [self.root]
        located, named = [], dict[Path, str]()
        for name in names:
            plain = portable(name)
            written = next((path for folder in folders if is_file(path := folder / plain)), None)
            file = written and self.rebased(written)
            if file is None or (
                Path(plain).is_absolute() and not file.absolute().is_relative_to(self._absolute)
            ):
                file = self._search(name, written, split, origin, findings)
            file = file or folders[0] / plain
            if portable(named.setdefault(file, name)).removeprefix("./") != plain.removeprefix("./"):
                raise UserError(
                    f"{origin}: {named[file]!r} and {name!r} both fit only {file}. "
                    "Restore the missing image, or remove its entry."
                )
            located.append(file)
        return located

    def _search(
        self, name: str, outside: Path | None, split: str, origin: Path, findings: Findings
    ) -> Path | None:
        """An absolute path that exists `outside` yields only to a copy in this folder: the data was moved."""
        found = self.fitting(name)
        if outside:
            found = [image for image in found if filecmp.cmp(image, outside, shallow=False)][:1]
        file = self.choose(found, name, split, origin)
        if file:
            findings.repair("image found under another path", f"{name!r} is {file}")
        return file or outside

    def rebased(self, path: Path) -> Path:
        """An absolute path inside the folder, made relative if the folder's is."""
        inside = not self.root.is_absolute() and path.is_absolute() and path.is_relative_to(self._absolute)
        return self.root / path.relative_to(self._absolute) if inside else path

    def negatives(self, labelled: Collection[Path], findings: Findings) -> list[Path]:
        """The images without a label file that belong to the data: not previews, samples or plots."""
        folders = {image.parent for image in labelled}
        kept: list[Path] = []
        strays: list[Path] = []
        for image in self.images:
            if image not in labelled:
                inside = image.relative_to(self.root).parts[:-1]
                belongs = image.parent in folders or "images" in map(str.lower, inside)
                (kept if belongs else strays).append(image)
        if strays:
            findings.warn(f"Not read, as their folders have no labels: {some(strays)}.")
        return kept


def is_file(path: Path) -> bool:
    """False also for a name that this system cannot have."""
    return os.path.isfile(path)  # noqa: PTH113


def existing(folder: Path, parts: Sequence[str]) -> Path | None:
    """`folder` followed by `parts`, each in whatever capitals it has on disk."""
    for part in parts:
        if os.path.exists(folder / part):  # noqa: PTH110
            folder = folder / part
            continue
        alike = sorted(p for p in folder.iterdir() if fold(p.name) == fold(part)) if folder.is_dir() else []
        if not alike:
            return None
        folder = alike[0]
    return folder
