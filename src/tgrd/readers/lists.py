"""Files that list a split's images, such as train.txt, in any layout."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from tgrd.common.errors import UserError, some
from tgrd.common.text import read_text
from tgrd.data.images import IMAGE_SUFFIXES
from tgrd.readers.draft import Draft
from tgrd.readers.reader import Reading
from tgrd.readers.splits import SPLITS, by_split, split_named
from tgrd.readers.tree import fold, is_file, peek

_SUFFIXES = (".txt", ".list", ".lst")
_LIST_WORDS = re.compile(r"list|file(name)?s?|names|paths|(?<![a-z])ids?(?![a-z])", re.IGNORECASE)
_ENDINGS = "|".join(sorted(suffix[1:] for suffix in IMAGE_SUFFIXES))
_THEN_MORE = re.compile(
    rf"(.*?\.(?:{_ENDINGS}))[\s,;]+(?:.*\.(?:xml|json|txt|png)|[\d\s,.;-]*)", re.IGNORECASE
)
_LABEL_ENDING = re.compile(r"\.(xml|json|txt)$", re.IGNORECASE)
_LABEL_ROW = re.compile(rb"\W*\d[\d.]*([ \t]+[-+\d.e]+){4}")
_CLASS_ROW = re.compile(rb".*\S[ \t]+(-1|0|1)\s*$", re.MULTILINE)  # whether an image has one class of VOC


def split_of_list(file: Path) -> str | None:
    return split_named(_LIST_WORDS.sub("", file.stem))


def find_lists(reading: Reading) -> list[Path]:
    """Text files that are named for a split, and are not an image's labels."""
    files = [
        file for file in reading.around() if file.name.lower().endswith(_SUFFIXES) and split_of_list(file)
    ]
    if files and image_sets(reading):  # the devkit's other folders list the images of other tasks
        files = [
            file
            for file in files
            if file.parent.parent.name.lower() != "imagesets" or file.parent.name.lower() == "main"
        ]
    return [
        file
        for file in files
        if fold(file.stem) not in reading.images.stems
        and (head := peek(file, 256).strip())
        and not _LABEL_ROW.match(head)
        and not _is_class_list(file)
    ]


def image_sets(reading: Reading) -> list[Path]:
    """Return the lists of VOC's devkit that each hold a whole split."""
    return [file for file in reading.around() if file.stem.isalpha() and _is_devkit_list(file)]


def class_lists(reading: Reading) -> list[Path]:
    """Find the devkit's lists for one class, such as `cat_train.txt`, whose rows say which images show it."""
    return [file for file in reading.around() if _is_class_list(file)]


def _is_class_list(file: Path) -> bool:
    if file.stem.isalpha() or not _is_devkit_list(file):
        return False
    return bool(_CLASS_ROW.match(peek(file, 256).strip().replace(b"\r", b"\n")))


def _is_devkit_list(file: Path) -> bool:
    is_text = file.name.lower().endswith(".txt")
    return is_text and file.parent.name.lower() in ("main", "imagesets") and bool(split_named(file.stem))


def names_in(path: Path) -> list[str]:
    rows = (row.strip() for row in read_text(path).split("\n") if not row.startswith("#"))
    return [name_in(row) for row in rows if row]


def name_in(row: str) -> str:
    """Return a row's image, also where a label file or boxes follow it, or a label file stands for it."""
    return match[1] if (match := _THEN_MORE.fullmatch(row[:4096])) else _LABEL_ENDING.sub("", row)


def listed(path: Path, split: str, reading: Reading) -> list[Path]:
    reading.followed.add(path)
    images = reading.images
    return sorted(set(filter(None, images.locate(names_in(path), [images.root, path.parent], split, path))))


def listed_splits(
    files: Collection[Path], reading: Reading, lists: Mapping[str, Sequence[Path]] | None = None
) -> dict[str, list[Path]]:
    """Return the splits that the lists give, or nothing if there is no list.

    Those of `files` that no list has go by their folders, unless that split has a list.
    """
    lists = lists or _best_lists(reading)
    splits = {
        split: sorted({image for path in paths for image in listed(path, split, reading)})
        for split, paths in lists.items()
    }
    for split, members in splits.items():
        if moved := [file for file in members if reading.images.split_of(file) in set(splits) - {split}]:
            reading.findings.repair(
                "image in another split's folder read as its list says", moved[0], len(moved)
            )
    unread = []
    for file in sorted(set(files).difference(*splits.values())) if splits else ():
        split = reading.images.split_of(file) or "train"
        if split in lists or split not in SPLITS:
            unread.append(file)
        else:
            splits.setdefault(split, []).append(file)
            reading.findings.repair(f"image in no list read as {split}", file)
    if unread:
        reading.findings.warn(f"Not read, as no split's list has them: {some(unread)}.")
    return {split: splits[split] for split in SPLITS if split in splits}


def _best_lists(reading: Reading) -> dict[str, list[Path]]:
    """Return each split's lists with the plainest names that name any image of this dataset."""
    usable = [file for file in find_lists(reading) if _names_an_image(file, reading)]
    groups = by_split(((split_of_list(file), file) for file in usable), reading.findings)
    if "train" in groups:
        reading.followed.update(file for file in usable if split_of_list(file) == "trainval")
    return {
        split: [file for file in files if file.stem.isalpha()] or files for split, files in groups.items()
    }


def _names_an_image(path: Path, reading: Reading) -> bool:
    try:
        names = names_in(path)
    except UserError:
        if path.stem.isalpha():
            raise
        return False
    return any(reading.images.fitting(name) or is_file(path.parent / name) for name in names)


def divided(draft: Draft, reading: Reading) -> dict[str, Draft]:
    """Split labels that name no split by the dataset's lists, or return nothing if there is no list."""
    positions: dict[Path, list[int]] = {}
    for position, file in enumerate(draft.files):
        positions.setdefault(Path(file), []).append(position)
    splits = listed_splits([file for file, at in positions.items() if at[0] not in draft.left_out], reading)
    if unknown := [file for files in splits.values() for file in files if file not in positions]:
        reading.findings.warn(f"Not read, as {draft.origin} does not have them: {some(unknown)}.")
    return {
        split: draft.take(sorted(position for file in files for position in positions.get(file, ())))
        for split, files in splits.items()
    }


def split_draft(draft: Draft, named: Sequence[str | None], reading: Reading) -> dict[str, Draft]:
    """Divide a draft by the split that each image is `named` for; failing that by lists, or by folders."""
    if not any(named):
        if drafts := divided(draft, reading):
            return drafts
        named = [reading.images.split_of(Path(file)) for file in draft.files]
    groups = by_split(zip(named, range(len(named)), strict=True), reading.findings, draft.files.__getitem__)
    return {split: draft.take(positions) for split, positions in groups.items()}
