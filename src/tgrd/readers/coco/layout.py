"""COCO files in a folder: which they are, their splits, and where their images lie."""

import re
from pathlib import Path

from tgrd.common.errors import UserError
from tgrd.readers.coco.annotations import load_coco, parse_coco
from tgrd.readers.draft import Draft
from tgrd.readers.findings import Findings, some
from tgrd.readers.splits import by_split, split_named, split_of_folder
from tgrd.readers.tree import Tree, existing

_OTHER_TASKS = ("captions_", "person_keypoints_", "stuff_", "panoptic_", "image_info_")
_USUAL_NAME = re.compile(r"(_annotations\.coco|instances_[a-z]+\d*)\.json", re.IGNORECASE)
_KEY = re.compile(rb'"(images|annotations)"\s*:\s*\[')
_PEEK = 1 << 18


def find_coco(tree: Tree) -> list[Path]:
    files = tree.ending(".json")
    boxes = [file for file in files if not file.name.lower().startswith(_OTHER_TASKS) and _is_coco(file)]
    return boxes or [file for file in files if file.name.lower().startswith(_OTHER_TASKS) and _is_coco(file)]


def _is_coco(path: Path) -> bool:
    """Judged from the two ends of the file, so that a damaged one is still taken, and then reported."""
    with path.open("rb") as file:
        head = file.read(_PEEK).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
        file.seek(max(path.stat().st_size - _PEEK, 0))
        tail = file.read(_PEEK).replace(b"\0", b"")
    if head.startswith(b"["):  # results, or a tool's own format
        return False
    cut_off = not tail.rstrip().endswith(b"}")
    named = _USUAL_NAME.fullmatch(path.name) or (cut_off and split_named(path.stem))
    return bool(named or _KEY.search(head) or _KEY.search(tail) or b'"category_id"' in tail)


def coco_root(file: Path) -> Path:
    """The folder of the dataset that one COCO file belongs to."""
    if file.absolute().parent.name.lower() not in ("annotations", "annotation", "labels"):
        return file.parent
    return file.parent.parent if file.parent.name else Path("..")


def read_coco(files: list[Path], root: Path, images: Tree, findings: Findings) -> dict[str, Draft]:
    named = ((split_named(f.stem, anywhere=True) or split_of_folder(f.parent, root), f) for f in files)
    drafts = {}
    for split, (file, *others) in by_split(named, findings).items():
        if others:
            raise UserError(
                f"Several COCO files could be the {split} split: {some([file, *others])}. "
                "Give the path of one, or put train, val and test in their names."
            )
        draft = parse_coco(load_coco(file), file, findings)
        folders = _image_folders(file, images.root, beside=images.root == root)
        draft.files = [*images.locate([str(name) for name in draft.files], folders, split, file, findings)]
        drafts[split] = draft
    return drafts


def _image_folders(file: Path, root: Path, beside: bool) -> list[Path]:
    """Where the tools put them, the most specific first."""
    subset = file.stem.removeprefix("instances_")
    places = [(root, [subset]), (root, ["images", subset]), (root, [subset, "images"])]
    for folder in dict.fromkeys([file.parent, coco_root(file), root] if beside else [root]):
        places += [(folder, []), (folder, ["images"]), (folder, ["data"])]
    folders = [found for folder, parts in places if (found := existing(folder, parts))]
    # With --images and one folder per split, the split's own folder is the best guess.
    own = None if beside else existing(root, [file.parent.name])
    return [own, *folders] if own and split_named(own.name) else folders
