"""Files that may be labels, lists or images but were not read. None goes without a word."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from tgrd.common.errors import UserError, some
from tgrd.common.text import MAX_TEXT_BYTES, absence, load_json
from tgrd.data.images import HEIC_SUFFIXES, IMAGE_SUFFIXES, UNSUPPORTED_SUFFIXES, reads_heic
from tgrd.readers.draft import Draft
from tgrd.readers.lists import class_lists, find_lists, image_sets, split_of_list
from tgrd.readers.other_formats import refuse_other_format
from tgrd.readers.reader import Reading
from tgrd.readers.tree import fold, is_file
from tgrd.readers.xml_files import parse_xml

_TABLES = (".csv", ".tsv", ".jsonl", ".ndjson", ".parquet", ".tfrecord", ".record", ".mat", ".xlsx")
_LABELS = (".json", ".xml", ".txt", *_TABLES)
_PICTURES = IMAGE_SUFFIXES | UNSUPPORTED_SUFFIXES
_NEVER_LABELS = (".md", ".pdf", ".html", ".py", ".ipynb", ".sh", ".cache", ".mp4", ".mov", ".avi", ".aae")
_LABEL_WORDS = re.compile(r"annotation|label|box|split", re.IGNORECASE)
_SPLIT_FILE = re.compile(r"(.*_)?splits?\.(json|ya?ml|txt)", re.IGNORECASE)


def no_images(title: str, labels: Sequence[Path], reading: Reading) -> UserError:
    """Return the error for label files of which not one has an image."""
    unsupported = reading.images.unsupported
    if others := [unsupported[stem] for file in labels if (stem := fold(file.stem)) in unsupported]:
        return UserError(f"The images are in an unsupported format: {some(others)}. {_conversion(others)}")
    return UserError(
        f"These are {title} labels, but their images are missing: {some(labels)}. "
        "Export the dataset with its images, or give the images folder."
    )


def name_orphans(labels: Sequence[Path], reading: Reading) -> None:
    """Label files with no image. Those whose image cannot be decoded are named for that."""
    if labels and (absent := [file for file in labels if fold(file.stem) not in reading.images.unsupported]):
        reading.findings.warn(f"Not read, as their images are missing: {some(absent)}.")
    if labels:
        name_unsupported(reading)


def name_unsupported(reading: Reading) -> None:
    if files := list(reading.images.unsupported.values()):
        reading.findings.warn(
            f"Not read, as their image format is unsupported: {some(files)}. {_conversion(files)}"
        )


def _conversion(files: Sequence[Path]) -> str:
    if any(file.suffix.lower() in HEIC_SUFFIXES for file in files) and not reads_heic():
        return "Convert them to JPEG or PNG, or install a reader of HEIC with: pip install pillow-heif"
    return "Convert them to JPEG or PNG."


def refuse_unknown_labels(reading: Reading, formats: Sequence[str]) -> None:
    """Refuse a folder with labels of no known format: a failed export must not pass for unlabelled images."""
    lists = set(find_lists(reading))
    others = [
        file
        for file in reading.tree.files
        if file.suffix.lower() not in _PICTURES
        and not file.name.lower().endswith(_NEVER_LABELS)
        and not file.name.lower().startswith(("readme", "licen"))
        and file not in lists
    ]
    likely = [file for file in others if file.name.lower().endswith(_LABELS)]
    if broken := [file for file in likely if not is_file(file)]:
        raise UserError(absence(broken[0]))
    for file in [file for file in likely if file.suffix.lower() in (".json", ".ndjson", ".xml")][:100]:
        if not file.stat().st_size and file.suffix.lower() != ".json":
            raise UserError(f"{file} is empty. Export the labels again, or remove it.")
        if file.suffix.lower() == ".json":
            load_json(file)
        elif file.suffix.lower() == ".xml":
            parse_xml(file, MAX_TEXT_BYTES, each=lambda element: None)
    known = f"not COCO, YOLO or Pascal VOC labels, nor of another known format ({', '.join(formats)})"
    stems = reading.images.stems
    if labels := [file for file in likely if fold(file.stem) in stems or "annotation" in file.name.lower()]:
        refuse_other_format(labels[0])
        raise UserError(
            f"These are {known}: {some(labels)}. "
            "Export them in one of those, or set the format to `images` to read no labels."
        )
    if archives := [file for file in others if file.suffix.lower() == ".zip"]:
        reading.findings.warn(f"Not unpacked: {some(archives)}. To read a zip, give its own path.")
    if others := [file for file in dict.fromkeys([*likely, *others]) if file not in archives]:
        reading.findings.warn(f"Not read, as they are {known}: {some(others)}.")


def name_other_labels(drafts: Mapping[str, Draft], claimed: Collection[Path], reading: Reading) -> None:
    """Beside the labels that were read: tables, and files named like an image that got no box."""
    bare = {fold(Path(file).stem) for draft in drafts.values() for file in draft.without_boxes()}
    files = [
        file
        for file in reading.around()
        if file not in claimed
        and file.name.lower().endswith(_LABELS)
        and (
            fold(file.stem) in bare
            or _SPLIT_FILE.fullmatch(file.name)
            or (
                file.name.lower().endswith(_TABLES)
                and (_LABEL_WORDS.search(file.stem) or split_of_list(file))
            )
        )
    ]
    if files:
        reading.findings.warn(f"Not read, though they may hold labels or splits: {some(files)}.")


def name_unused_lists(reading: Reading) -> None:
    followed = {file.resolve() for file in reading.followed}
    lists = find_lists(reading) + ([] if image_sets(reading) else class_lists(reading))
    if unused := [file for file in dict.fromkeys(lists) if file.resolve() not in followed]:
        reading.findings.warn(
            f"These lists were not used, as the splits are given otherwise or they name none of the images: "
            f"{some(unused)}."
        )
