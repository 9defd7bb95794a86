"""Which YOLO label file belongs to which image."""

from collections.abc import Iterable
from pathlib import Path

from tgrd.common.errors import UserError
from tgrd.data.images import IMAGE_SUFFIXES
from tgrd.readers.findings import Findings, some
from tgrd.readers.splits import split_named, split_of_folder
from tgrd.readers.tree import Tree, existing, fold

_NOT_LABELS = ("classes", "readme", "license", "labels", "labelmap", "notes")


def label_files(files: Iterable[Path], tree: Tree, images: Tree, findings: Findings) -> dict[Path, Path]:
    """Image to label file: in its folder's `labels` twin, beside it, or in the one folder that fits."""
    folders: dict[Path, list[Path]] = {}
    for file in files:
        folders.setdefault(file.parent, []).append(file)
    label_of: dict[Path, Path] = {}
    lost = []
    for folder, members in folders.items():
        found = _pair(members, _texts_in(folder)) | _pair(members, _texts_in(labels_twin(folder)))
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


def labels_twin(folder: Path) -> Path | None:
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
    """Capitals are overlooked, unless two images differ in nothing else."""
    stems = {image.stem for image in images}
    pairs = {}
    for image in images if texts else ():
        text = texts.get(image.stem) or texts.get(fold(image.stem)) or texts.get(fold(image.name))
        if text and (text.stem == image.stem or text.stem not in stems):
            pairs[image] = text
    return pairs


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
