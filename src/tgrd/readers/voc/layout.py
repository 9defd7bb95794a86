"""A Pascal VOC dataset on disk: each XML file's image, and the splits."""

from pathlib import Path

from tgrd.common.errors import UserError
from tgrd.common.progress import progress
from tgrd.common.text import read_text
from tgrd.readers.draft import Draft
from tgrd.readers.findings import Findings, some
from tgrd.readers.splits import by_split, split_named
from tgrd.readers.tree import Tree, fold, portable
from tgrd.readers.voc.annotations import Annotation, read_annotation


def has_voc_labels(tree: Tree) -> bool:
    for path in tree.ending(".xml"):
        with path.open("rb") as file:
            head = file.read(4096).replace(b"\0", b"").lower()
        if b"<annotation" in head or path.parent.name.lower() == "annotations":
            return True
    return False


def read_voc(tree: Tree, images: Tree, findings: Findings) -> dict[str, Draft]:
    annotations: dict[Path, Annotation] = {}  # by image
    origins: dict[Path, Path] = {}
    missing = []
    for path in progress(tree.ending(".xml"), "labels"):
        annotation = read_annotation(path)
        if annotation is None:
            findings.repair("XML file of another kind skipped", path)
        elif (image := _image_of(path, annotation.filename, tree, images, findings)) is None:
            missing.append(path)
        elif origins.setdefault(image, path) != path:
            raise UserError(
                f"{origins[image]} and {path} both describe {image}. Remove one, or add its image."
            )
        else:
            annotations[image] = annotation
    if missing and not annotations:
        raise UserError(f"No image was found for {some(missing)}. Give the images folder.")
    if missing:
        findings.warn(f"Not read, as their images are missing: {some(missing)}.")

    splits = _listed_splits(origins, tree, images, findings)
    if not splits:
        files = sorted([*annotations, *images.negatives(annotations, findings)])
        named = ((images.split_of(file) or tree.split_of(origins.get(file, file)), file) for file in files)
        splits = by_split(named, findings)
    classes = sorted({name for annotation in annotations.values() for name, _, _ in annotation.objects})
    labels = {name: label for label, name in enumerate(classes)}
    drafts = {}
    for split, files in splits.items():
        draft = drafts[split] = Draft(tree.root, classes, range(1, len(classes) + 1))
        for file in files:
            if file not in annotations:
                draft.add_image(file)
                findings.repair("image with no label file read as a negative", file)
                continue
            position = draft.add_image(file, annotations[file].size)
            for name, corners, difficult in annotations[file].objects:
                draft.add_box(position, labels[name], corners, difficult)
    return drafts


def _nearest(found: list[Path], to: Path) -> list[Path]:
    """Those that share the most leading folders with a file: VOC2007's own image, not VOC2012's."""
    for folder in to.parents if len(found) > 1 else ():
        if inside := [image for image in found if image.is_relative_to(folder)]:
            return inside
    return found


def _image_of(path: Path, filename: str, tree: Tree, images: Tree, findings: Findings) -> Path | None:
    """The image named like the XML file, as `filename` goes stale when files are renamed; else that one."""
    own = path.relative_to(tree.root).with_suffix("").as_posix()
    written = portable(filename).rpartition("/")[2]
    for name in filter(None, (own, filename)):
        found = _nearest(images.fitting(name), path)
        found = [image for image in found if fold(image.name) == fold(written)] or found
        if image := images.choose(found, name, tree.split_of(path), path):
            if image.name != written:
                findings.repair("image found under another path", f"{filename!r} in {path} is {image}")
            return image
    return None


def _listed_splits(
    origins: dict[Path, Path], tree: Tree, images: Tree, findings: Findings
) -> dict[str, list[Path]]:
    """The splits of `ImageSets`, or nothing. Lists for one class, such as `cat_train.txt`, are not splits."""
    lists = [
        (split_named(file.stem), file)
        for file in tree.ending(".txt")
        if file.stem.isalpha()
        and file.parent.name.lower() in ("main", "imagesets")
        and split_named(file.stem)
    ]
    image_of = {path: image for image, path in origins.items()}
    by_stem: dict[str, list[Path]] = {}
    for path in image_of:
        by_stem.setdefault(fold(path.stem), []).append(path)
    splits: dict[str, list[Path]] = {}
    for split, files in by_split(lists, findings).items():
        members = set()
        for file in files:
            for line, row in enumerate(read_text(file).split("\n"), start=1):
                if not (name := portable(row)):
                    continue
                described = _nearest(by_stem.get(fold(name), []), file)
                found = [image_of[path] for path in described] or _nearest(images.fitting(name), file)
                if (image := images.choose(found, name, None, file)) is None:
                    raise UserError(
                        f"{file}, line {line}: the image {name!r} is missing. Restore it, or remove the line."
                    )
                members.add(image)
        splits[split] = sorted(members)
    if splits and (unlisted := sorted(set(origins).difference(*splits.values()))):
        findings.warn(f"Not read, as no split's list has them: {some(unlisted)}.")
    return splits
