"""A YOLO dataset on disk: each split's images, and the label file of each."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from tgrd.common.errors import UserError, some
from tgrd.common.progress import progress
from tgrd.data.images import IMAGE_SUFFIXES
from tgrd.readers.draft import Draft
from tgrd.readers.findings import Findings
from tgrd.readers.lists import listed, listed_splits
from tgrd.readers.other_formats import OtherFormat, refuse_other_format
from tgrd.readers.reader import Reader, Reading
from tgrd.readers.splits import SPLITS, by_split, split_named, split_of_folder
from tgrd.readers.tree import Tree, existing, fold, peek, portable
from tgrd.readers.unread import name_unsupported, no_images
from tgrd.readers.yolo.annotations import RowReader
from tgrd.readers.yolo.darknet import is_data_file
from tgrd.readers.yolo.names import compare_names, names_by_folder, number_classes
from tgrd.readers.yolo.pairs import label_files, may_be_labels, usual_labels
from tgrd.readers.yolo.settings import Settings, choose_yaml, find_yaml, settings_of_folder

_ROW = re.compile(rb"\W*\d+(\.0*)?([ \t]+[01]?\.\d+(e-\d+)?){4}")


def _find_texts(reading: Reading) -> list[Path]:
    """Files named like an image or in a `labels` folder; with none of those, any that start as labels do."""
    if reading.given:
        return [reading.given] if is_data_file(reading.given) else []
    texts = reading.tree.ending(".txt")
    return [
        text
        for text in texts
        if fold(text.stem) in reading.images.stems
        or (text.absolute().parent.name.lower() == "labels" and may_be_labels(text))
    ] or _with_rows(texts)


def _with_rows(texts: list[Path]) -> list[Path]:
    return [text for text in texts if _ROW.match(peek(text, 256))]


def _read_with_yaml(files: list[Path], reading: Reading) -> dict[str, Draft]:
    settings = choose_yaml(files, reading)
    tree = reading.tree.at(settings.origin.parent)
    images = tree if reading.images is reading.tree else reading.images
    inner = Reading(tree, images, reading.findings, None, reading.followed)
    return _read(settings, inner)


def _read_without_yaml(files: list[Path], reading: Reading) -> dict[str, Draft]:
    return _read(settings_of_folder(reading), reading)


def _read(settings: Settings, reading: Reading) -> dict[str, Draft]:
    tree, images, findings = reading.tree, reading.images, reading.findings
    if settings.splits:
        splits = _declared_splits(settings, reading)
        label_of = label_files([image for files in splits.values() for image in files], reading)
        _name_undeclared(splits, settings, reading)
    else:
        label_of = label_files(images.images, reading)
        splits = listed_splits(label_of, reading, settings.lists) if label_of else {}
        if label_of and not splits:
            files = sorted([*label_of, *images.negatives(label_of)])
            splits = by_split(((images.split_of(file), file) for file in files), findings)
    if not label_of:
        _refuse_unpaired(settings, any(splits.values()), reading)
    folders = {label.parent for label in label_of.values()}
    lists = {tree.root: settings.names} if settings.names else names_by_folder(reading)
    names, labels = number_classes(lists, folders, findings)
    rows = RowReader(settings.keypoint_values, findings)
    used: dict[Path, set[int]] = {folder: set() for folder in sorted(folders)}  # the labels in each
    drafts = {}
    for split, files in splits.items():
        draft = drafts[split] = Draft(settings.origin, in_fractions=True)
        for file in progress(files, f"{split} labels"):
            try:
                boxes = rows.read(label_of[file], labels[label_of[file].parent]) if file in label_of else []
            except UserError as error:
                if isinstance(error, OtherFormat) and not findings.skip_bad:
                    raise
                findings.fault(file, error)
                continue
            image = draft.add_image(file)
            if file not in label_of and file.suffix.lower() in IMAGE_SUFFIXES and os.path.lexists(file):
                findings.repair("image with no label file read as a negative", file)
            for label, corners in boxes:
                draft.add_box(image, label, corners)
                used[label_of[file].parent].add(label)
    rows.state_doubts()
    classes = list(names.values())
    read_as = {
        folder: {index: classes[label] for index, label in labels[folder].items() if label in used[folder]}
        for folder in used
    }
    compare_names(read_as, classes, settings.origin, findings)
    if not names:
        names = {index: str(index) for index in range(max(set().union(*used.values()), default=-1) + 1)}
        findings.warn(f"Nothing in {tree.root} names the classes, so they are numbers. Add a classes.txt.")
    for draft in drafts.values():
        draft.category_ids, draft.classes = list(names), list(names.values())
    return drafts


def _refuse_unpaired(settings: Settings, has_images: bool, reading: Reading) -> None:
    texts = reading.tree.ending(".txt")
    for text in [text for text in texts if fold(text.stem) in reading.images.stems][:10]:
        refuse_other_format(text)
    labels = _with_rows(texts)
    absent = [label for label in labels if fold(label.stem) not in reading.images.stems]
    if absent and len(absent) == len(labels):
        error = no_images("YOLO", absent, reading)
        hint = " As it is, no image has a label file: that of images/X.jpg is labels/X.txt."
        raise UserError(f"{error}{hint}") if reading.images.images else error
    if has_images or reading.images.images:
        problem = f"{settings.origin}: no image has a label file. That of images/X.jpg is labels/X.txt."
        raise UserError("\n  ".join([problem, *reading.findings.warnings]))


def _declared_splits(settings: Settings, reading: Reading) -> dict[str, list[Path]]:
    images, findings = reading.images, reading.findings
    splits: dict[str, list[Path]] = {}
    for split in SPLITS:
        entries = settings.splits.get(split, [])
        for entry in entries:
            place = _place(entry, settings, images, findings)
            if place is None and len(entries) == 1 and (place := _moved(entry, images)):
                findings.repair("split found under another path", f"{entry!r} is {place}")
            if place is None:
                problem = f"{settings.origin}: `{split}` is {entry!r}, which was not found"
                if not images.images:
                    _refuse_unpaired(settings, False, reading)
                if split == "train" or len(entries) > 1:
                    raise UserError(f"{problem}. Write its path from the yaml's folder, or remove it.")
                findings.warn(f"{problem}, so there is no {split} split.")
            elif place.is_dir():
                folder = images.at(place)
                splits.setdefault(split, []).extend(folder.images)
                name_unsupported(Reading(folder, folder, findings))
            else:
                files = [place] if place.suffix.lower() in IMAGE_SUFFIXES else listed(place, split, reading)
                splits.setdefault(split, []).extend(files)
    return {split: list(dict.fromkeys(files)) for split, files in splits.items()}


def _moved(entry: str, images: Tree) -> Path | None:
    """Find the one image folder of the split that an entry names: `images/val` for `../valid/images`."""
    written = Path(portable(entry))
    split = None if written.suffix else split_of_folder(written, Path())
    folders = {image.parent for image in images.images} if split else set()
    folders = {folder for folder in folders if split_of_folder(folder, images.root) == split}
    common = Path(os.path.commonpath(list(folders))) if folders else None
    return common if common and split_of_folder(common, images.root) == split else None


def _name_undeclared(splits: dict[str, list[Path]], settings: Settings, reading: Reading) -> None:
    """Labelled images beside the yaml that none of its splits has."""
    members = {os.path.abspath(image) for files in splits.values() for image in files}  # noqa: PTH100
    if not any(Path(image).is_relative_to(reading.images.root.absolute()) for image in members):
        return  # the yaml lies apart, among anything
    others = [image for image in reading.images.images if os.path.abspath(image) not in members]  # noqa: PTH100
    if unread := [*usual_labels(others)]:
        reading.findings.warn(f"Not read, as no split of {settings.origin} has them: {some(unread)}.")


def _place(entry: str, settings: Settings, images: Tree, findings: Findings) -> Path | None:
    """Find where a split's entry points: beside the yaml, as written, or its longest end that exists."""
    folder, relative = settings.origin.parent, Path(portable(entry))
    written = Path(portable(settings.base)) / relative
    as_written = existing(folder, written.parts)
    parts = [part for part in written.parts if part not in ("..", written.anchor)]
    tails = [parts[start:] for start in range(len(parts))]
    if as_written and images.root == folder:
        # Roboflow writes ../train/images for a folder beside the yaml, and an absolute `path` that exists
        # may be the original of this copy.
        doubtful = ".." in relative.parts or written.is_absolute()
        tails = (
            [[part for part in relative.parts if part != ".."]] if doubtful and not relative.anchor else []
        )
    elif _names_split(relative.parts):
        tails = list(filter(_names_split, tails))  # a bare `images` would be some other split's
    for tail in filter(None, tails):
        for base in (images.root, folder, folder / "datasets"):
            if found := existing(base, tail):
                if not (as_written and found.samefile(as_written)):
                    findings.repair("split found under another path", f"{str(written)!r} is {found}")
                return found
    if as_written:
        return images.rebased(as_written)
    own_folder = [part for part in relative.parts if split_named(part)][-1:]
    return None if images.root == folder else existing(images.root, own_folder)


def _names_split(parts: Iterable[str]) -> bool:
    return any(split_named(Path(part).stem) for part in parts)


WITH_YAML = Reader("yolo", "YOLO yaml", find_yaml, _read_with_yaml, (".yaml", ".yml"))
WITHOUT_YAML = Reader("yolo", "YOLO label", _find_texts, _read_without_yaml, (".data",))
