"""Which YOLO label file belongs to which image."""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from tgrd.common.errors import UserError, some
from tgrd.data.images import IMAGE_SUFFIXES, is_unsupported
from tgrd.readers.lists import split_of_list
from tgrd.readers.reader import Reading
from tgrd.readers.splits import split_of_folder
from tgrd.readers.tree import existing, fold, peek
from tgrd.readers.unread import name_orphans
from tgrd.readers.yolo.annotations import MAX_LABEL_BYTES

_NOT_LABELS = ("classes", "readme", "license", "labels", "labelmap", "label_list", "notes")


def label_files(files: Sequence[Path], reading: Reading) -> dict[Path, Path]:
    """Image to label file: in its folder's `labels` twin, beside it, or in the one folder that fits."""
    folders = _by_folder(files)
    label_of = usual_labels(files)
    paired = {image.parent for image in label_of}
    if lost := [folder for folder in folders if folder not in paired]:
        taken = {label.parent for label in label_of.values()}
        holders = {text.parent for text in reading.tree.ending(".txt")}
        holders |= {folder / "labels" for folder in lost if (folder / "labels").is_dir()}
        spare = {folder: _texts_in(folder) for folder in holders - taken}
        for folder in lost:
            label_of |= _pair_elsewhere(folders[folder], spare, taken, reading)
    _warn_of_orphans(label_of, reading)
    _warn_of_rivals(folders, label_of, reading)
    if shared := [label for label, count in Counter(label_of.values()).items() if count > 1]:
        owners = [image for image, label in label_of.items() if label == shared[0]]
        reading.findings.warn(
            f"Label files that serve several images: {len(shared):,}, such as {shared[0]} for "
            f"{some(owners)}. If those are not the same picture, give each its own name."
        )
    return label_of


def usual_labels(files: Iterable[Path]) -> dict[Path, Path]:
    """Image to label file, for those whose file is in their folder's `labels` twin or beside them."""
    label_of: dict[Path, Path] = {}
    for folder, members in _by_folder(files).items():
        label_of |= _pair(members, _texts_in(folder)) | _pair(members, _texts_in(labels_twin(folder)))
    return label_of


def _by_folder(files: Iterable[Path]) -> dict[Path, list[Path]]:
    folders: dict[Path, list[Path]] = {}
    for file in files:
        folders.setdefault(file.parent, []).append(file)
    return folders


def may_be_labels(text: Path) -> bool:
    """Tell whether a text file's name leaves it open that it holds an image's labels."""
    plain_list = split_of_list(text) and not any(letter.isdigit() for letter in text.stem)
    return not text.name.lower().startswith(_NOT_LABELS) and not plain_list


def labels_twin(folder: Path) -> Path | None:
    for at in reversed(range(len(folder.parts))):
        if folder.parts[at].lower() in ("images", "jpegimages"):
            return existing(Path(*folder.parts[:at]), ["labels", *folder.parts[at + 1 :]])
    return None


def _texts_in(folder: Path | None) -> dict[str, Path]:
    """Return a folder's text files by their stems, both as spelled and folded."""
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
    members: list[Path], spare: dict[Path, dict[str, Path]], taken: set[Path], reading: Reading
) -> dict[Path, Path]:
    """Where other images' labels are in their usual places, `taken`, a stray folder may hold predictions."""
    root, split = reading.tree.root, reading.images.split_of(members[0])
    fits = {
        folder: pairs
        for folder, texts in sorted(spare.items())
        if (not split or split_of_folder(folder, root) in (split, None)) and (pairs := _pair(members, texts))
    }
    near = {members[0].parent, members[0].parent.parent, *(folder.parent for folder in taken)}
    for folder in [folder for folder in fits if taken and not near & {folder, folder.parent}]:
        del fits[folder]
        reading.findings.warn(
            f"Not read, as it lies apart from the other labels and may hold predictions: {folder}. "
            f"If it holds the labels of {members[0].parent}, move them beside those images."
        )
    fits = {folder: pairs for folder, pairs in fits.items() if folder.name == members[0].parent.name} or fits
    if len(fits) > 1:
        raise UserError(
            f"The labels of {members[0].parent} could be in any of {some(list(fits))}. "
            "Put them in a `labels` folder beside `images`."
        )
    if fits and taken:
        reading.findings.repair("labels found in another folder", next(iter(fits)))
    return next(iter(fits.values()), {})


def _warn_of_rivals(folders: dict[Path, list[Path]], label_of: dict[Path, Path], reading: Reading) -> None:
    """Name the label files beside their images that say something else than those in `labels`."""
    rivals = [
        (beside, label_of[image])
        for folder, members in folders.items()
        for image, beside in _pair(members, _texts_in(folder)).items()
        if beside != label_of[image]
        and peek(beside, MAX_LABEL_BYTES).split() != peek(label_of[image], MAX_LABEL_BYTES).split()
    ]
    if rivals:
        reading.findings.warn(
            f"Images with two label files that differ: {len(rivals):,}. {rivals[0][1]} is read, and not "
            f"{rivals[0][0]}. Remove the ones that are out of date."
        )


def _warn_of_orphans(label_of: dict[Path, Path], reading: Reading) -> None:
    """Name the label files that have no image in any of the folders that their neighbours serve."""
    served: dict[Path, set[Path]] = {}
    for image, label in label_of.items():
        served.setdefault(label.parent, set()).add(image.parent)
    orphans: list[Path] = []
    for folder, image_folders in served.items():
        present = [file for each in image_folders if each.is_dir() for file in each.iterdir()]
        texts = _texts_in(folder)
        images = [file for file in present if file.suffix.lower() in IMAGE_SUFFIXES]
        paired = _pair([file for file in images if not is_unsupported(file)], texts)
        orphans += filter(may_be_labels, set(texts.values()) - set(paired.values()) - reading.followed)
    name_orphans(sorted(orphans), reading)
