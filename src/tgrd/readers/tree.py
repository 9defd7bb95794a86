"""The files under a folder, and which of them a name written on another machine means."""

import filecmp
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote

from tgrd.common.errors import UserError, some
from tgrd.data.images import (
    HEIC_SUFFIXES,
    IMAGE_SUFFIXES,
    UNSUPPORTED_SUFFIXES,
    find_files,
    is_unsupported,
    name_bytes,
    readable,
)
from tgrd.readers.findings import Findings
from tgrd.readers.splits import split_named, split_of_folder
from tgrd.readers.tool_output import is_drawings, is_run

_MASKS = ("segmentationclass", "segmentationobject")
_IMAGE_FOLDERS = {"images", "jpegimages"}
_LABEL_NAME = re.compile(
    r"annotation|label|instances|classes|names|^data(set)?\.ya?ml|\.ndjson", re.IGNORECASE
)


def fold(name: str) -> str:
    """Return one spelling for names that differ only in capitals or in how accents are encoded."""
    return name.lower() if name.isascii() else unicodedata.normalize("NFC", readable(name)).casefold()


def portable(name: str) -> str:
    """Return a path written in a file, as this system spells it, whatever its locale."""
    return os.fsdecode(name_bytes(name.strip().strip('"').replace("\\", "/")))


class Tree:
    """The folder is listed once, and only when something has to be searched for."""

    def __init__(self, root: Path, findings: Findings) -> None:
        self.root = root
        self._findings = findings
        self._absolute = root.absolute()

    def at(self, root: Path) -> "Tree":
        return self if root == self.root else Tree(root, self._findings)

    @cached_property
    def files(self) -> list[Path]:
        """Without tools' output, and without broken links that cannot be meant as images or labels."""
        files = find_files(self.root, self._is_output)
        broken = {file for file in files if file.suffix.lower() not in IMAGE_SUFFIXES and not is_file(file)}
        stems = {fold(file.stem) for file in files if broken and file.suffix.lower() in IMAGE_SUFFIXES}
        unrelated = {
            file
            for file in broken
            if not (fold(file.stem) in stems or split_named(file.stem) or _LABEL_NAME.search(file.name))
        }
        for file in sorted(unrelated):
            self._findings.repair_once("broken link skipped", file)
        return [file for file in files if file not in unrelated] if unrelated else files

    def _is_output(self, folder: Path, names: list[str]) -> bool:
        if is_run(folder, names):
            self._findings.warn(f"Not read, as it holds a tool's output and not true labels: {folder}.")
            return True
        if is_drawings(folder, names):
            self._findings.repair_once("folder of drawn copies skipped", folder)
            return True
        return False

    @cached_property
    def images(self) -> list[Path]:
        """A HEIC photo is among them if it opens and has no converted copy, which would repeat it."""
        files = self.ending(*IMAGE_SUFFIXES)
        if heic := {file for file in files if file.suffix.lower() in HEIC_SUFFIXES}:
            converted = {fold(file.stem) for file in files if file not in heic}
            unread = {file for file in heic if fold(file.stem) in converted or is_unsupported(file)}
            files = [file for file in files if file not in unread]
        return [file for file in files if not file.parts[-2:][0].lower().startswith(_MASKS)]

    @cached_property
    def stems(self) -> set[str]:
        """The images' names without their endings, folded."""
        return {fold(image.stem) for image in self.images}

    @cached_property
    def unsupported(self) -> dict[str, Path]:
        """Pictures that cannot be decoded and have no copy that can, by folded stem."""
        files = self.ending(*UNSUPPORTED_SUFFIXES, *HEIC_SUFFIXES)
        return {fold(file.stem): file for file in files if fold(file.stem) not in self.stems}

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
        """Return the images whose paths end most like `name`, which may lack its ending."""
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
        """Return the one image that fits.

        A split with a folder of its own never borrows another split's image.
        """
        if split and split in self._splits:
            own = [image for image in found if self.split_of(image) == split]
            found = own or [image for image in found if self.split_of(image) is None]
        if len(found) > 1:
            written = portable(name).rpartition("/")[2]
            found = [image for image in found if written in (image.name, image.stem)] or found
        if len(found) > 1:  # rather than a preview or a mask of the same name
            usual = [image for image in found if _IMAGE_FOLDERS & self._folders_of(image)]
            if len(usual) == 1:
                self._findings.repair_once("image preferred to others of its name", usual[0])
            found = usual or found
        if len(found) > 1:
            raise UserError(
                f"{origin}: the image {name!r} could be any of {some(found)}. "
                "Give the images folder, or make the names differ."
            )
        return found[0] if found else None

    def _folders_of(self, image: Path) -> set[str]:
        return {part.lower() for part in image.parts[len(self.root.parts) : -1]}

    def locate(
        self, names: Sequence[str], folders: Sequence[Path], split: str | None, origin: Path
    ) -> list[Path | None]:
        """Return each name's file: in the first of `folders` to have it, by search, or where it should be.

        None for a name that was skipped, as it fits several images or shares one.
        """
        folders = [folder for folder in dict.fromkeys(folders) if folder.is_dir()] or [self.root]
        located: list[Path | None] = []
        first: dict[Path, int] = {}
        absent = []
        for index, name in enumerate(names):
            located.append(None)
            try:
                file = self._find(name, folders, split, origin)
            except UserError as error:
                self._findings.fault(name, error)
                continue
            if file is None:
                absent.append(index)
            elif _plain(earlier := names[first.setdefault(file, index)]) == _plain(name):
                located[index] = file
            else:
                for each in (earlier, name):
                    self._findings.fault(
                        each,
                        f"{origin}: {earlier!r} and {name!r} both fit only {file}. "
                        "Restore the missing image, or remove its entry.",
                    )
                located[first[file]] = None
        if absent:
            found = {file: portable(names[index]) for file, index in first.items()}
            expected = self._expected([portable(names[index]) for index in absent], found, folders)
            for index, file in zip(absent, expected, strict=True):
                located[index] = file
        return located

    def _find(self, name: str, folders: Sequence[Path], split: str | None, origin: Path) -> Path | None:
        plain = portable(name)
        written = next((path for folder in folders if is_file(path := folder / plain)), None)
        file = written and self.rebased(written)
        if file is None or (Path(plain).is_absolute() and not file.absolute().is_relative_to(self._absolute)):
            return self._search(name, written, split, origin)
        return file

    def _expected(self, names: Sequence[str], found: dict[Path, str], folders: Sequence[Path]) -> list[Path]:
        """Say where missing images belong, for the message that names them: with those that were `found`."""
        bases = (next((at for at in folders if at / name == file), None) for file, name in found.items())
        homes = Counter((base or file.parent, bool(base)) for file, base in zip(found, bases, strict=True))
        if homes:
            (home, as_written), _ = homes.most_common(1)[0]
        else:
            held = {image.parent for image in self.images}
            likely = [folder for folder in folders if folder in held or folder.name.lower() in _IMAGE_FOLDERS]
            home, as_written = (likely or folders)[0], True
        expected = []
        for name in names:
            places = [folder / name for folder in (home, *folders) if as_written]
            in_a_folder = (place for place in places if os.path.isdir(place.parent))  # noqa: PTH112
            default = home / (name if as_written else name.rpartition("/")[2])
            expected.append(self.unsupported.get(fold(default.stem)) or next(in_a_folder, default))
        return expected

    def _search(self, name: str, outside: Path | None, split: str | None, origin: Path) -> Path | None:
        """An absolute path that exists `outside` yields only to a copy in this folder: the data was moved."""
        found = self.fitting(name)
        if outside:
            found = [image for image in found if filecmp.cmp(image, outside, shallow=False)][:1]
        file = self.choose(found, name, split, origin)
        if file:
            self._findings.repair("image found under another path", f"{name!r} is {file}")
        return file or outside

    def rebased(self, path: Path) -> Path:
        """Return an absolute path inside the folder, made relative if the folder's is."""
        inside = not self.root.is_absolute() and path.is_absolute() and path.is_relative_to(self._absolute)
        return self.root / path.relative_to(self._absolute) if inside else path

    def negatives(self, labelled: Collection[Path]) -> list[Path]:
        """Return the images without a label file that belong to the data: not previews, samples or plots."""
        folders = {image.parent for image in labelled}
        kept: list[Path] = []
        strays: list[Path] = []
        for image in self.images:
            if image not in labelled:
                inside = image.relative_to(self.root).parts[:-1]
                belongs = image.parent in folders or "images" in map(str.lower, inside)
                (kept if belongs else strays).append(image)
        if strays:
            self._findings.warn(f"Not read, as their folders have no labels: {some(strays)}.")
        return kept


def nearest(found: list[Path], to: Path) -> list[Path]:
    """Return the paths that share the most leading folders with a file: VOC2007's image, not VOC2012's."""
    for folder in to.parents if len(found) > 1 else ():
        if inside := [image for image in found if image.is_relative_to(folder)]:
            return inside
    return found


def _plain(name: str) -> str:
    return portable(name).removeprefix("./")


def peek(path: Path, size: int, end: bool = False) -> bytes:
    """Return one end of a file without zero bytes, so that UTF-16 reads as ASCII.

    Empty if it cannot be read.
    """
    try:
        with path.open("rb") as file:
            if end:
                file.seek(max(path.stat().st_size - size, 0))
            return file.read(size).replace(b"\0", b"")
    except OSError:
        return b""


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
