"""A dataset with one label file for each image, as VOC and LabelMe have: the pairs, and the splits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from tgrd.common.errors import UserError
from tgrd.common.progress import progress
from tgrd.readers.draft import Draft
from tgrd.readers.image_sets import splits_of_image_sets
from tgrd.readers.lists import listed_splits
from tgrd.readers.reader import Reading
from tgrd.readers.shapes import Shape, objects
from tgrd.readers.splits import by_split
from tgrd.readers.tree import fold, nearest, portable
from tgrd.readers.unread import name_orphans, no_images

EVERY_CLASS = "__ignore__"  # the name of a region that is ignored for all classes


@dataclass(frozen=True)
class Annotation:
    filename: str
    size: tuple[int, int]
    shapes: list[Shape]
    repairs: Sequence[str] = ()  # the kinds that parsing made, other than to single shapes


def read_pairs(
    parse: Callable[[Path], Annotation | None], title: str, files: Sequence[Path], reading: Reading
) -> dict[str, Draft]:
    """`parse` gives None for a file of another kind."""
    annotations, origins = _paired(files, parse, title, reading)
    findings, images = reading.findings, reading.images
    shown = {image: {shape.name for shape in each.shapes} for image, each in annotations.items()}
    splits = splits_of_image_sets(origins, shown, reading) or listed_splits(origins, reading)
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
                for kind in annotations[file].repairs:
                    findings.repair(kind, origins[file])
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
    """Return each image's annotation and its file. An image that was skipped has only the file."""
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


def _named_like(path: Path, reading: Reading) -> list[Path]:
    own = path.relative_to(reading.tree.root).with_suffix("").as_posix()
    return nearest(reading.images.fitting(own), path)


def _image_of(path: Path, filename: str, reading: Reading) -> Path | None:
    """Prefer the image named like the label file, since `filename` goes stale when files are renamed."""
    images, written = reading.images, portable(filename).rpartition("/")[2]
    alike = _named_like(path, reading)
    named = nearest(images.fitting(filename), path) if filename and len(alike) != 1 else []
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
