"""A dataset with one label file for each image, as VOC and LabelMe have: the pairs, and the splits."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from tgrd.common.errors import UserError
from tgrd.common.progress import progress
from tgrd.common.text import read_text
from tgrd.readers.draft import Draft
from tgrd.readers.findings import some
from tgrd.readers.lists import image_sets, listed_splits
from tgrd.readers.reader import Reading
from tgrd.readers.shapes import Shape, objects
from tgrd.readers.splits import by_split, split_named
from tgrd.readers.tree import fold, portable
from tgrd.readers.unread import name_orphans, no_images

EVERY_CLASS = "__ignore__"  # the name of a region that is ignored for all classes


@dataclass(frozen=True)
class Annotation:
    filename: str
    size: tuple[int, int]
    shapes: list[Shape]


def read_pairs(
    files: Sequence[Path], parse: Callable[[Path], Annotation | None], title: str, reading: Reading
) -> dict[str, Draft]:
    """`parse` gives None for a file of another kind."""
    annotations, origins = _paired(files, parse, title, reading)
    findings, images = reading.findings, reading.images
    splits = _image_sets(origins, reading) or listed_splits(origins, reading)
    if not splits:
        members = sorted([*origins, *images.negatives(origins)])
        named = ((images.split_of(f) or reading.tree.split_of(origins.get(f, f)), f) for f in members)
        splits = by_split(named, findings)
    names = {shape.name for each in annotations.values() for shape in each.shapes if shape.corners}
    classes = sorted(names - {EVERY_CLASS})
    labels = {name: [label] for label, name in enumerate(classes)} | {EVERY_CLASS: [*range(len(classes))]}
    drafts = {}
    for split, members in splits.items():
        draft = drafts[split] = Draft(reading.tree.root, classes, range(1, len(classes) + 1))
        for file in members:
            if file in annotations:
                position = draft.add_image(file, annotations[file].size)
                for name, corners, ignore in objects(annotations[file].shapes, origins[file], findings):
                    for label in labels[name]:
                        draft.add_box(position, label, corners, ignore or name == EVERY_CLASS)
            elif file not in origins:
                draft.add_image(file)
                findings.repair("image with no label file read as a negative", file)
    return drafts


def _paired(
    files: Sequence[Path], parse: Callable[[Path], Annotation | None], title: str, reading: Reading
) -> tuple[dict[Path, Annotation], dict[Path, Path]]:
    """By image: the annotation, and its file. An image that was skipped has only the file."""
    annotations: dict[Path, Annotation] = {}
    origins: dict[Path, Path] = {}
    orphans = []
    for path in progress(files, "labels"):
        try:
            if (annotation := parse(path)) is None:
                reading.findings.repair(f"{path.suffix[1:].upper()} file of another kind skipped", path)
            elif (image := _image_of(path, annotation.filename, reading)) is None:
                orphans.append(path)
            elif origins.setdefault(image, path) == path:
                annotations[image] = annotation
            else:
                annotations.pop(image, None)
                raise UserError(
                    f"{origins[image]} and {path} both describe {image}. Remove one, or add its image."
                )
        except UserError as error:
            suspects = _named_like(path, reading)
            for item in suspects or [path]:
                reading.findings.fault(item, error)
            origins |= {image: origins.get(image, path) for image in suspects}
    if orphans and not origins:
        raise no_images(title, orphans, reading)
    name_orphans(orphans, reading)
    return annotations, origins


def _nearest(found: list[Path], to: Path) -> list[Path]:
    """Those that share the most leading folders with a file: VOC2007's own image, not VOC2012's."""
    for folder in to.parents if len(found) > 1 else ():
        if inside := [image for image in found if image.is_relative_to(folder)]:
            return inside
    return found


def _named_like(path: Path, reading: Reading) -> list[Path]:
    own = path.relative_to(reading.tree.root).with_suffix("").as_posix()
    return _nearest(reading.images.fitting(own), path)


def _image_of(path: Path, filename: str, reading: Reading) -> Path | None:
    """The image named like the label file, as `filename` goes stale when files are renamed; else that one."""
    images, written = reading.images, portable(filename).rpartition("/")[2]
    alike = _named_like(path, reading)
    named = _nearest(images.fitting(filename), path) if filename and len(alike) != 1 else []
    for name, found in (
        (path.stem, [image for image in alike if image in named] or alike),
        (filename, named),
    ):
        found = [image for image in found if fold(image.name) == fold(written)] or found
        if image := images.choose(found, name, reading.tree.split_of(path), path):
            if image.name != written:
                reading.findings.repair(
                    "image found under another path", f"{filename!r} in {path} is {image}"
                )
            return image
    return None


def _image_sets(origins: dict[Path, Path], reading: Reading) -> dict[str, list[Path]]:
    """The splits of `ImageSets`, whose rows name label files, or nothing."""
    lists = image_sets(reading)
    reading.followed.update(lists)
    by_stem: dict[str, list[Path]] = {}
    for path in origins.values():
        by_stem.setdefault(fold(path.stem), []).append(path)
    image_of = {path: image for image, path in origins.items()}

    def members(file: Path) -> Collection[Path]:
        images = []
        for line, row in enumerate(read_text(file).split("\n"), start=1):
            if not (name := portable(row)):
                continue
            described = _nearest(by_stem.get(fold(name), []), file)
            found = [image_of[path] for path in described] or _nearest(reading.images.fitting(name), file)
            try:
                if (image := reading.images.choose(found, name, None, file)) is None:
                    other = reading.images.unsupported.get(fold(name))
                    fault = (
                        f"is in an unsupported format: {other}. Convert" if other else "is missing. Restore"
                    )
                    raise UserError(
                        f"{file}, line {line}: the image {name!r} {fault} it, or remove the line."
                    )
                images.append(image)
            except UserError as error:
                reading.findings.fault(name, error)
        return images

    groups = by_split(((split_named(file.stem), file) for file in lists), reading.findings)
    splits = {
        split: sorted({image for file in files for image in members(file)}) for split, files in groups.items()
    }
    if splits and (unlisted := sorted(set(origins).difference(*splits.values()))):
        reading.findings.warn(f"Not read, as no split's list has them: {some(unlisted)}.")
    return splits
