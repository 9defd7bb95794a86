"""A YOLO dataset on disk: each split's images, and the label file of each."""

from collections.abc import Iterable
from pathlib import Path

from tgrd.common.errors import UserError
from tgrd.common.progress import progress
from tgrd.common.text import read_text
from tgrd.data.images import IMAGE_SUFFIXES, find_images
from tgrd.data.readers.draft import Draft
from tgrd.data.readers.findings import Findings, some
from tgrd.data.readers.splits import SPLITS, by_split, split_named, split_of_folder
from tgrd.data.readers.tree import Tree, existing, fold, portable
from tgrd.data.readers.yolo import read_rows
from tgrd.data.readers.yolo_settings import Settings

_NOT_LABELS = ("classes", "readme", "license", "labels", "labelmap", "notes")


def has_yolo_labels(tree: Tree, images: Tree) -> bool:
    texts = tree.ending(".txt")
    stems = {fold(image.stem) for image in images.images} if texts else set()
    return any(fold(text.stem) in stems or text.absolute().parent.name.lower() == "labels" for text in texts)


def read_yolo(settings: Settings, tree: Tree, images: Tree, findings: Findings) -> dict[str, Draft]:
    if settings.splits:
        splits = _declared_splits(settings, images, findings)
        label_of = _label_files(
            [image for files in splits.values() for image in files], tree, images, findings
        )
    else:
        label_of = _label_files(images.images, tree, images, findings)
        splits = _undeclared_splits(label_of, tree, images, findings)
    if splits and not label_of:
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
            place = _place(entry, settings, images.root, findings)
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


def _place(entry: str, settings: Settings, images: Path, findings: Findings) -> Path | None:
    """Where a split's entry points: as written, else the longest end of it that lies beside the yaml."""
    folder = settings.origin.parent
    written = Path(portable(settings.base)) / portable(entry)
    as_written = existing(folder, written.parts)
    # Roboflow writes ../train/images for a folder beside the yaml, so that reading goes first.
    if as_written and images == folder and not portable(entry).startswith("../"):
        return as_written
    parts = [part for part in written.parts if part not in ("..", "/")]
    names_split = any(split_named(Path(part).stem) for part in Path(portable(entry)).parts)
    for start in range(1 if as_written and images == folder else len(parts)):
        tail = parts[start:]
        if names_split and not any(split_named(Path(part).stem) for part in tail):
            break  # what is left, such as `images`, would be some other split's
        for base in (images, folder, folder / "datasets"):
            if found := existing(base, tail):
                findings.repair("split found under another path", f"{str(written)!r} is {found}")
                return found
    if as_written or images == folder:
        return as_written
    return existing(images, [part for part in Path(portable(entry)).parts if split_named(part)][-1:] or [])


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


def _label_files(files: Iterable[Path], tree: Tree, images: Tree, findings: Findings) -> dict[Path, Path]:
    """Image to label file: in its folder's `labels` twin, beside it, or in the one folder that fits."""
    folders: dict[Path, list[Path]] = {}
    for file in files:
        folders.setdefault(file.parent, []).append(file)
    label_of: dict[Path, Path] = {}
    lost = []
    for folder, members in folders.items():
        found = _pair(members, _texts_in(folder)) | _pair(members, _texts_in(_labels_twin(folder)))
        label_of |= found
        if not found:
            lost.append(folder)
    if lost:
        taken = {label.parent for label in label_of.values()}
        spare = {
            folder: _texts_in(folder) for folder in {text.parent for text in tree.ending(".txt")} - taken
        }
        for folder in lost:
            label_of |= _pair_elsewhere(folders[folder], spare, tree, images)
    _warn_of_orphans(label_of, findings)
    return label_of


def _labels_twin(folder: Path) -> Path | None:
    for at in reversed(range(len(folder.parts))):
        if folder.parts[at].lower() in ("images", "jpegimages"):
            return existing(Path(*folder.parts[:at]), ["labels", *folder.parts[at + 1 :]])
    return None


def _texts_in(folder: Path | None) -> dict[str, Path]:
    """By stem, both as spelled and folded."""
    files = sorted(folder.iterdir()) if folder and folder.is_dir() else []
    texts = [file for file in files if file.suffix.lower() == ".txt" and not file.name.startswith(".")]
    return {fold(text.stem): text for text in texts} | {text.stem: text for text in texts}


def _pair(images: list[Path], texts: dict[str, Path]) -> dict[Path, Path]:
    spellings = ((image, (image.stem, fold(image.stem), fold(image.name))) for image in images)
    found = ((image, next((texts[key] for key in keys if key in texts), None)) for image, keys in spellings)
    return {image: text for image, text in found if text}


def _pair_elsewhere(
    members: list[Path], spare: dict[Path, dict[str, Path]], tree: Tree, images: Tree
) -> dict[Path, Path]:
    split = images.split_of(members[0])
    fits = {
        folder: pairs
        for folder, texts in sorted(spare.items())
        if (not split or split_of_folder(folder, tree.root) in (split, None))
        and (pairs := _pair(members, texts))
    }
    fits = {folder: pairs for folder, pairs in fits.items() if folder.name == members[0].parent.name} or fits
    if len(fits) > 1:
        raise UserError(
            f"The labels of {members[0].parent} could be in any of {some(list(fits))}. "
            "Put them in a `labels` folder beside `images`."
        )
    return next(iter(fits.values()), {})


def _warn_of_orphans(label_of: dict[Path, Path], findings: Findings) -> None:
    """Name the label files that have no image in any of the folders that their neighbours serve."""
    served: dict[Path, set[Path]] = {}
    for image, label in label_of.items():
        served.setdefault(label.parent, set()).add(image.parent)
    orphans = []
    for folder, image_folders in served.items():
        present = [file for each in image_folders if each.is_dir() for file in each.iterdir()]
        texts = _texts_in(folder)
        paired = _pair([file for file in present if file.suffix.lower() in IMAGE_SUFFIXES], texts)
        for text in set(texts.values()) - set(paired.values()):
            if not text.name.lower().startswith(_NOT_LABELS) and not (
                text.stem.isalpha() and split_named(text.stem)
            ):
                orphans.append(text)
    if orphans:
        findings.warn(f"Not read, as their images are missing: {some(sorted(orphans))}.")
