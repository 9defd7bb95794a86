"""The files that say which class an index in a YOLO label file means, and whether they agree."""

import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

from tgrd.common.errors import UserError, some
from tgrd.common.text import MAX_YAML_BYTES, load_json, read_text
from tgrd.data.images import is_leftover
from tgrd.readers.findings import Findings
from tgrd.readers.reader import Reading
from tgrd.readers.tree import fold, peek
from tgrd.readers.values import text
from tgrd.readers.yolo.annotations import MAX_LABEL_BYTES, label_of

Names = dict[int, str]  # by the index that label files use

_NOTES = "notes.json"  # Label Studio's
_WRITTEN_WITH_LABELS = ("classes.txt", "_darknet.labels", "classes.names", "obj.names", _NOTES)
_FIRST_NUMBER = re.compile(rb"^\W*(\d{1,9})\b", re.MULTILINE)
_NUMBERED = re.compile(r"\s*(\d{1,4})(?:\s*[:,]\s*|\s+)(\S.*)")


def read_names(path: Path, findings: Findings | None = None, skip_blank: bool = False) -> Names:
    """Read one name a line. Lines that count up from 0, such as `0: cat`, lose their numbers, as a repair.

    A blank line may stand for a class, so `skip_blank` is only for a caller that knows how many there are.
    """
    lines = read_text(path, MAX_YAML_BYTES).rstrip().split("\n")
    names = [line for line in lines if line.strip() or not skip_blank]
    if lines == [""]:
        raise UserError(f"{path} is empty. List the class names in it, one a line.")
    if blank := [line for line, name in enumerate(names, start=1) if not name.strip()]:
        raise UserError(f"{path}, line {blank[0]}: a class has no name. Name it, or remove the line.")
    numbered = {int(match[1]): match[2] for name in names if (match := _NUMBERED.fullmatch(name))}
    counts_up = list(numbered) == list(range(len(names))) and len(set(numbered.values())) == len(names) > 1
    if counts_up and findings:
        findings.repair_once("list of classes read without the numbers of its lines", path)
    return numbered if counts_up else dict(enumerate(names))


def names_by_folder(reading: Reading) -> dict[Path, Names]:
    """Return each folder that holds a file of names, with those names, for a dataset that has no yaml."""
    files: dict[Path, list[Path]] = {}
    for file in filter(_is_name_file, reading.tree.files):
        files.setdefault(file.parent, []).append(file)
    found = {folder: _names_of_folder(own, reading) for folder, own in files.items()}
    return {folder: names for folder, names in found.items() if names}


def _names_of_folder(files: list[Path], reading: Reading) -> Names:
    plain = [file for file in reversed(files) if file.name != _NOTES]
    lists = {tuple(read_names(file, reading.findings).items()): file for file in plain}
    if len(lists) > 1:
        raise _different(lists.values())
    listed = dict(next(iter(lists), ()))
    notes = files[0].with_name(_NOTES)
    noted = _read_notes(notes) if notes in files else {}
    if not listed or list(noted) == list(range(len(noted))):
        return listed or dict(sorted(noted.items()))
    # Label Studio numbers the rows by a label's `category`, and writes classes.txt without those numbers.
    if _indices_in(notes.parent, reading) & (listed.keys() - noted.keys()):
        return listed  # the rows were renumbered since; `compare_names` says so
    if not _same_order(listed, noted):
        raise _different([*lists.values(), notes])
    reading.findings.repair_once("classes numbered by the ids of notes.json", notes)
    return dict(sorted(noted.items()))


def _indices_in(folder: Path, reading: Reading) -> set[int]:
    """Return the class indices of the label files under a folder, from a glance."""
    texts = (file for file in reading.tree.ending(".txt") if fold(file.stem) in reading.images.stems)
    rows = (peek(file, MAX_LABEL_BYTES) for file in texts if file.is_relative_to(folder))
    return {int(index) for each in rows for index in _FIRST_NUMBER.findall(each.replace(b"\r", b"\n"))}


def number_classes(
    by_folder: Mapping[Path, Names], folders: Collection[Path], findings: Findings
) -> tuple[Names, dict[Path, dict[int, int]]]:
    """Return the dataset's classes, and for each folder of label files the label that each index stands for.

    Where the lists differ, a folder goes by the nearest one at or above it, and classes match by name.
    """
    if all(names == next(iter(by_folder.values())) for names in by_folder.values()):
        names = next(iter(by_folder.values()), {})
        return names, {folder: {index: at for at, index in enumerate(names)} for folder in folders}
    homes = {
        folder: next((above for above in (folder, *folder.parents) if above in by_folder), None)
        for folder in sorted(folders)
    }
    own = {folder: by_folder[home] for folder, home in homes.items() if home}
    if len(own) < len(homes) or by_folder.keys() - homes.values():
        raise _different(file for folder in by_folder for file in _name_files_in(folder))
    classes = list(dict.fromkeys(name for names in own.values() for name in names.values()))
    positions = {name: position for position, name in enumerate(classes)}
    labels = {at: {index: positions[name] for index, name in names.items()} for at, names in own.items()}
    for folder, table in labels.items():
        if any(index != label for index, label in table.items()):
            findings.repair("folder with its own list of classes matched by name", folder)
    return dict(enumerate(classes)), labels


def compare_names(
    used: Mapping[Path, Names], classes: Sequence[str], origin: Path, findings: Findings
) -> None:
    """Hold the names that `origin` gave to each folder's indices against the files of names around it.

    A list that a labelling tool wrote, and that takes one class for another, stops the read, unless it lacks
    an index in use and so is out of date. Any other difference, such as a translation, gets a warning.
    """
    root = Path(os.path.abspath(origin if origin.is_dir() else origin.parent))  # noqa: PTH100
    lists: dict[Path, Names] = {}
    uses: dict[Path, list[tuple[int, str]]] = {}  # each list's indices that are in use, and how they are read
    for folder, names in used.items():
        for file, theirs in _lists_around(folder, root):
            lists[file] = theirs
            uses.setdefault(file, []).extend(sorted(names.items()))
    for file, theirs in lists.items():
        differing = [(at, name) for at, name in uses[file] if _plain(theirs.get(at, name)) != _plain(name)]
        if not differing:
            continue
        in_both = set(map(_plain, classes)) & set(map(_plain, theirs.values()))
        swapped = [(at, name) for at, name in differing if in_both & {_plain(name), _plain(theirs[at])}]
        index, name = (swapped or differing)[0]
        source = "the list that is read" if origin.is_dir() else origin
        problem = (
            f"{file} ({some([*theirs.values()], 5)}) disagrees with {source} ({some(classes, 5)}): the "
            f"index {index} is {theirs[index]!r} by the first and {name!r} by the second."
        )
        is_own = file.name.lower() in _WRITTEN_WITH_LABELS  # not such as the coco.names of Darknet itself
        if swapped and is_own and all(at in theirs for at, _ in uses[file]):
            raise UserError(
                f"{problem} If the labels were made with {file.name}, renumber them or mend the names. "
                f"If they were renumbered since, remove {file.name}."
            )
        if is_own or (swapped and len(theirs) == len(classes)):
            findings.warn(f"{problem} It is read as {name!r}. If that is right, remove {file.name}.")


def _lists_around(folder: Path, root: Path) -> Iterable[tuple[Path, Names]]:
    """Return the lists in a folder of labels and above it: up to `root`, or two up if it lies elsewhere."""
    absolute = Path(os.path.abspath(folder))  # noqa: PTH100
    steps = len(absolute.relative_to(root).parts) if absolute.is_relative_to(root) else 2
    for above in (folder, *folder.parents)[: steps + 1]:
        lists = {file: _names_or_none(file) for file in _name_files_in(above)}
        noted = lists.get(above / _NOTES, {})
        for file, names in lists.items():
            if names is noted or not _same_order(names, noted):  # else the notes have its ids
                yield file, names


def _names_or_none(file: Path) -> Names:
    """A file that the dataset does not need may be faulty."""
    try:
        return _read_notes(file) if file.name == _NOTES else read_names(file)
    except UserError:
        return {}


def _read_notes(path: Path) -> Names:
    """Label Studio's categories in their order, or nothing for another file of that name."""
    if b'"categories"' not in peek(path, 4096):
        return {}
    try:
        categories = load_json(path)["categories"]
        return {label_of(str(entry["id"]), {}): text(entry["name"], "name") for entry in categories}
    except (KeyError, TypeError, ValueError):
        if b"Label Studio" not in peek(path, MAX_YAML_BYTES):
            return {}
        raise UserError(f"{path}: each category needs a whole `id` and a `name`. Export it again.") from None


def _name_files_in(folder: Path) -> list[Path]:
    names = os.listdir(folder) if os.access(folder, os.R_OK) else []  # noqa: PTH208
    return sorted(folder / name for name in names if _is_name_file(name) and not is_leftover(name))


def _is_name_file(file: Path | str) -> bool:
    name = os.path.basename(file).lower()  # noqa: PTH119
    return name in _WRITTEN_WITH_LABELS or name.endswith(".names")


def _same_order(names: Names, other: Names) -> bool:
    return list(map(_plain, names.values())) == list(map(_plain, other.values()))


def _plain(name: str) -> str:
    """Return a name without what two spellings of one class may differ in."""
    return re.sub(r"[\s_-]+", "", fold(name))


def _different(files: Iterable[Path]) -> UserError:
    return UserError(f"These files name different classes: {some(sorted(files))}. Make them agree.")
