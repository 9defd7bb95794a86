"""A YOLO dataset on disk: each split's images, and the label file of each."""

from collections.abc import Iterable
from pathlib import Path

from tgrd.common.errors import UserError
from tgrd.common.progress import progress
from tgrd.common.text import read_text
from tgrd.data.images import IMAGE_SUFFIXES, find_images
from tgrd.readers.draft import Draft
from tgrd.readers.findings import Findings, some
from tgrd.readers.splits import SPLITS, by_split, split_named
from tgrd.readers.tree import Tree, existing, fold, portable
from tgrd.readers.yolo.annotations import read_rows
from tgrd.readers.yolo.pairs import label_files
from tgrd.readers.yolo.settings import Settings


def has_yolo_labels(tree: Tree, images: Tree) -> bool:
    texts = tree.ending(".txt")
    stems = {fold(image.stem) for image in images.images} if texts else set()
    return any(fold(text.stem) in stems or text.absolute().parent.name.lower() == "labels" for text in texts)


def read_yolo(settings: Settings, tree: Tree, images: Tree, findings: Findings) -> dict[str, Draft]:
    if settings.splits:
        splits = _declared_splits(settings, images, findings)
        label_of = label_files(
            [image for files in splits.values() for image in files], tree, images, findings
        )
    else:
        label_of = label_files(images.images, tree, images, findings)
        splits = _undeclared_splits(label_of, tree, images, findings)
    if not label_of and (any(splits.values()) or images.images):
        raise UserError(
            f"{settings.origin}: no image has a label file. That of images/X.jpg is labels/X.txt."
        )
    labels = {index: label for label, index in enumerate(settings.names)}
    drafts, highest = {}, -1
    for split, files in splits.items():
        draft = drafts[split] = Draft(settings.origin, in_fractions=True)
        for file in progress(files, f"{split} labels"):
            image = draft.add_image(file)
            if file not in label_of:
                findings.repair("image with no label file read as a negative", file)
                continue
            for label, corners in read_rows(label_of[file], labels, settings.keypoint_values, findings):
                draft.add_box(image, label, corners)
                highest = max(highest, label)
    names = settings.names or {index: str(index) for index in range(highest + 1)}
    if not settings.names:
        findings.warn(f"Nothing in {tree.root} names the classes, so they are numbers. Add a classes.txt.")
    for draft in drafts.values():
        draft.category_ids, draft.classes = list(names), list(names.values())
    return drafts


def _declared_splits(settings: Settings, images: Tree, findings: Findings) -> dict[str, list[Path]]:
    splits: dict[str, list[Path]] = {}
    for split in SPLITS:
        entries = settings.splits.get(split, [])
        for entry in entries:
            place = _place(entry, settings, images, findings)
            if place is None:
                problem = f"{settings.origin}: `{split}` is {entry!r}, which was not found"
                if split == "train" or len(entries) > 1:
                    raise UserError(f"{problem}. Write its path from the yaml's folder, or remove it.")
                findings.warn(f"{problem}, so there is no {split} split.")
            elif place.is_dir():
                splits.setdefault(split, []).extend(find_images(place))
            else:
                splits.setdefault(split, []).extend(_listed(place, split, images, findings))
    return {split: list(dict.fromkeys(files)) for split, files in splits.items()}


def _place(entry: str, settings: Settings, images: Tree, findings: Findings) -> Path | None:
    """Where a split's entry points: beside the yaml, or as written, or the longest end of it that exists."""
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


def _listed(path: Path, split: str, images: Tree, findings: Findings) -> list[Path]:
    if path.suffix.lower() in IMAGE_SUFFIXES:
        return [path]
    names = [line for line in read_text(path).split("\n") if line.strip() and not line.startswith("#")]
    return sorted(set(images.locate(names, [images.root, path.parent], split, path, findings)))


def _undeclared_splits(
    label_of: dict[Path, Path], tree: Tree, images: Tree, findings: Findings
) -> dict[str, list[Path]]:
    """From Darknet's list files when there are any, else from the folders' names."""
    labels = set(label_of.values())
    lists = [file for file in tree.ending(".txt") if file.stem.isalpha() and file not in labels]
    named = [(split_named(file.stem), file) for file in lists if split_named(file.stem)]
    if named:
        splits = {
            split: [image for file in files for image in _listed(file, split, images, findings)]
            for split, files in by_split(named, findings).items()
        }
        if unlisted := sorted(set(label_of).difference(*splits.values())):
            findings.warn(f"Not read, as no split's list has them: {some(unlisted)}.")
        return splits
    files = sorted([*label_of, *images.negatives(label_of, findings)])
    return by_split(((images.split_of(file), file) for file in files), findings)
