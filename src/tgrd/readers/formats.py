"""Tell a dataset's format from its files, and hand it to that format's reader."""

from pathlib import Path
from pkgutil import resolve_name

from tgrd.common.errors import UserError, did_you_mean
from tgrd.data.coco_writer import is_untouched_copy
from tgrd.readers import unread
from tgrd.readers.coco.layout import coco_root
from tgrd.readers.draft import Draft
from tgrd.readers.findings import Findings
from tgrd.readers.lists import listed_splits
from tgrd.readers.reader import Reader, Reading
from tgrd.readers.splits import by_split
from tgrd.readers.tree import Tree
from tgrd.readers.yolo.pairs import labels_twin

# One line for each `Reader`. Where a folder holds several formats, the first is read.
_READERS = (
    "yolo.layout:WITH_YAML",
    "coco.layout:COCO",
    "voc:VOC",
    "yolo.layout:WITHOUT_YAML",
    "cvat:CVAT",
    "labelme:LABELME",
    "ndjson:NDJSON",
)
READERS: list[Reader] = [resolve_name(f"tgrd.readers.{name}") for name in _READERS]
LABEL_FORMATS = sorted({reader.format for reader in READERS})
FORMATS = ("auto", *LABEL_FORMATS, "images")


def read_drafts(
    path: Path, images: Path | None, format: str, findings: Findings
) -> tuple[str, dict[str, Draft]]:
    """Return the format that was read, and its splits."""
    if format not in FORMATS:
        raise UserError(
            f"The format {format!r} is not one of {', '.join(FORMATS)}.{did_you_mean(format, FORMATS)}"
        )
    if not path.exists():
        raise UserError(f"{path} does not exist. Give a dataset's folder, its zip or its label file.")
    if images and not images.is_dir():
        raise UserError(f"{images} is not a folder. Give the folder that holds the images.")
    given = None if path.is_dir() else path
    tree = Tree(coco_root(path) if given else path, findings)
    reading = Reading(tree, tree.at(images or tree.root), findings, given)
    readers = [reader for reader in READERS if format in ("auto", reader.format)]
    found = [(_reader_of(path, readers, format, reading), [path])] if given else _detect(readers, reading)

    if found:
        reader, files = found[0]
        format, drafts = reader.format, reader.read(files, reading)
        if len(readers) == len(READERS) and not given:
            unread.name_other_labels(drafts, {file for _, each in found for file in each}, reading)
    elif format in LABEL_FORMATS:
        raise UserError(f"{path} holds no {readers[-1].title} file. Check the path and the format.")
    else:
        if format == "auto":
            unread.refuse_unknown_labels(reading, LABEL_FORMATS)
            if twin := labels_twin(tree.root):
                findings.warn(f"The labels in {twin} were not read. To read them, give the folder above.")
        format, drafts = "images", _read_unlabelled(reading)
    unread.name_unused_lists(reading)
    if not given:
        unread.name_unsupported(reading)
    return format, drafts


def _reader_of(file: Path, readers: list[Reader], format: str, reading: Reading) -> Reader:
    """Choose a file's reader by its ending, and by its content where formats share an ending."""
    alone = [reader for reader in readers if reader.suffixes]
    fitting = [reader for reader in alone if file.suffix.lower() in reader.suffixes]
    if chosen := [reader for reader in fitting if reader.find(reading)]:
        return chosen[0]
    if parts := [reader for reader in readers if not reader.suffixes and reader.find(reading)]:
        raise UserError(f"{file} is one image's {parts[0].title} file. Give the dataset's folder.")
    if fitting or (alone and format != "auto"):
        return (fitting or alone)[0]
    endings = sorted({suffix for reader in READERS for suffix in reader.suffixes})
    raise UserError(
        f"{file} is not a dataset's label file ({', '.join(endings)}). "
        "Give the dataset's folder, unpacked, or its .zip."
    )


def _detect(readers: list[Reader], reading: Reading) -> list[tuple[Reader, list[Path]]]:
    """Return each reader that finds label files, with them.

    Copies by `--write-coco` yield to their source.
    """
    found = [(reader, files) for reader in readers if (files := reader.find(reading))]
    found = [(reader, files) for reader, files in found if not all(map(is_untouched_copy, files))] or found
    formats = list(dict.fromkeys(reader.format for reader, _ in found))
    if len(formats) > 1:
        reading.findings.warn(
            f"{reading.tree.root} has labels in several formats ({', '.join(formats)}); only {formats[0]} "
            f"was read, and not {next(files[0] for reader, files in found if reader.format != formats[0])}. "
            "Set the format to read another."
        )
    return found


def _read_unlabelled(reading: Reading) -> dict[str, Draft]:
    images = reading.images
    named = ((images.split_of(file), file) for file in images.images)
    drafts = {}
    for split, files in (listed_splits(images.images, reading) or by_split(named, reading.findings)).items():
        drafts[split] = Draft(images.root)
        for file in files:
            drafts[split].add_image(file)
    return drafts
