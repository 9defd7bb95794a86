"""Tell a dataset's format from its files, and hand it to that format's reader."""

from pathlib import Path

from tgrd.common.errors import UserError, did_you_mean
from tgrd.readers.coco.annotations import load_coco
from tgrd.readers.coco.layout import coco_root, find_coco, read_coco
from tgrd.readers.draft import Draft
from tgrd.readers.findings import Findings, some
from tgrd.readers.splits import by_split
from tgrd.readers.tree import Tree, fold
from tgrd.readers.voc.annotations import read_annotation
from tgrd.readers.voc.layout import has_voc_labels, read_voc
from tgrd.readers.yolo.layout import has_yolo_labels, read_yolo
from tgrd.readers.yolo.pairs import labels_twin
from tgrd.readers.yolo.settings import find_yaml, read_settings, settings_of_folder

FORMATS = ("auto", "coco", "yolo", "voc", "images")

_BY_SUFFIX = {".json": "coco", ".yaml": "yolo", ".yml": "yolo"}


def read_drafts(
    path: Path, images: Path | None, format: str, findings: Findings
) -> tuple[str, dict[str, Draft]]:
    """The format that was read, and its splits."""
    if format not in FORMATS:
        raise UserError(
            f"The format {format!r} is not one of {', '.join(FORMATS)}.{did_you_mean(format, FORMATS)}"
        )
    if not path.exists():
        raise UserError(f"{path} does not exist. Give a dataset's folder, a COCO JSON or a YOLO yaml.")
    if images and not images.is_dir():
        raise UserError(f"{images} is not a folder. Give the folder that holds the images.")
    given = [] if path.is_dir() else [path]
    if given and format == "auto":
        format = _BY_SUFFIX.get(path.suffix.lower(), format)
    if given and format not in _BY_SUFFIX.values():
        raise UserError(f"{path} is not a COCO JSON or a YOLO yaml. Give the dataset's folder, unpacked.")
    tree = Tree(path if not given else coco_root(path) if format == "coco" else path.parent)
    pictures = Tree(images) if images else tree
    if format == "auto":
        format = _detect(tree, pictures, findings)

    if format == "coco":
        files = given or find_coco(tree)
        if not files:
            raise UserError(f"{path} holds no COCO JSON file. Check the path and the format.")
        return format, read_coco(files, tree.root, pictures, findings)
    if format == "yolo":
        files = given or find_yaml(tree)
        if len(files) > 1:
            raise UserError(f"{path} holds several YOLO datasets: {some(files)}. Give the path of one.")
        if files and files[0].parent != tree.root:
            tree = Tree(files[0].parent)
        settings = read_settings(files[0]) if files else settings_of_folder(tree)
        return format, read_yolo(settings, tree, pictures if images else tree, findings)
    if format == "voc":
        if not has_voc_labels(tree):
            raise UserError(f"{path} holds no Pascal VOC XML file. Check the path and the format.")
        return format, read_voc(tree, pictures, findings)
    return format, _read_unlabelled(pictures, findings)


def _detect(tree: Tree, images: Tree, findings: Findings) -> str:
    signs = [
        ("yolo", find_yaml(tree)),
        ("coco", find_coco(tree)),
        ("voc", has_voc_labels(tree)),
        ("yolo", has_yolo_labels(tree, images)),
    ]
    found = list(dict.fromkeys(format for format, sign in signs if sign))
    if len(found) > 1:
        findings.warn(
            f"{tree.root} has labels in several formats ({', '.join(found)}); only {found[0]} was read. "
            "Set the format to read another."
        )
    if found:
        return found[0]
    unread = tree.ending(".json", ".jsonl", ".xml", ".csv", ".txt", ".tfrecord")
    unread = [file for file in unread if not file.name.lower().startswith(("readme", "licen"))]
    for file in unread[:100]:  # a failed export must not pass for a folder with no labels
        if file.suffix.lower() == ".json":
            load_coco(file)
        elif file.suffix.lower() == ".xml":
            read_annotation(file)
    stems = {fold(image.stem) for image in images.images}
    if labels := [file for file in unread if fold(file.stem) in stems or "annotation" in file.name.lower()]:
        raise UserError(
            f"These are not COCO, YOLO or Pascal VOC labels: {some(labels)}. "
            "Export them in one of those, or set the format to `images` to read no labels."
        )
    if unread:
        findings.warn(f"Not read, as they are not COCO, YOLO or Pascal VOC labels: {some(unread)}.")
    if twin := labels_twin(tree.root):
        findings.warn(f"The labels in {twin} were not read. To read them, give the folder above.")
    return "images"


def _read_unlabelled(images: Tree, findings: Findings) -> dict[str, Draft]:
    drafts = {}
    for split, files in by_split(((images.split_of(file), file) for file in images.images), findings).items():
        drafts[split] = Draft(images.root)
        for file in files:
            drafts[split].add_image(file)
    return drafts
