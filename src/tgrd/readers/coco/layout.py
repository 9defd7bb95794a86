"""COCO files in a folder: which they are, their splits, and where their images lie."""

import re
from pathlib import Path

from tgrd.common.errors import UserError, some
from tgrd.data.coco_writer import is_untouched_copy
from tgrd.readers.coco.annotations import load_coco, parse_coco
from tgrd.readers.draft import Draft
from tgrd.readers.lists import divided
from tgrd.readers.reader import Reader, Reading
from tgrd.readers.splits import by_split, split_named, split_of_folder
from tgrd.readers.tree import existing, peek

_OTHER_TASKS = ("captions_", "person_keypoints_", "stuff_", "panoptic_", "image_info_")
_USUAL_NAME = re.compile(r"(_annotations\.coco|instances_[a-z]+\d*)\.json", re.IGNORECASE)
_RESULTS_NAME = re.compile(r"pred|result|detections", re.IGNORECASE)
_KEY = re.compile(rb'"(images|annotations)"\s*:\s*\[')
_SHAPES = re.compile(rb'"shapes"\s*:\s*\[')
_PEEK = 1 << 18


def _find(reading: Reading) -> list[Path]:
    files = [file for file in reading.ending(".json") if _is_coco(file)]
    if not reading.given and (results := [file for file in files if _is_results(file)]):
        reading.findings.warn(
            f"Not read, as they hold predictions and not true labels: {some(results)}. "
            "To read one, give its own path."
        )
        files = [file for file in files if file not in results]
    files = [file for file in files if not is_untouched_copy(file)] or files
    return [file for file in files if not file.name.lower().startswith(_OTHER_TASKS)] or files


def _is_coco(path: Path) -> bool:
    """Judged from the two ends of the file, so that a damaged one is still taken, and then reported."""
    head, tail = peek(path, _PEEK).lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n"), peek(path, _PEEK, end=True)
    if head.startswith(b"[") or _SHAPES.search(head[:4096]):  # results, or a tool's own format
        return False
    cut_off = not tail.rstrip().endswith(b"}")
    named = _USUAL_NAME.fullmatch(path.name) or (cut_off and split_named(path.stem))
    return bool(named or _KEY.search(head) or _KEY.search(tail) or b'"category_id"' in tail)


def _is_results(path: Path) -> bool:
    return bool(
        _RESULTS_NAME.search(path.stem) and re.search(rb'"score"\s*:\s*0', peek(path, _PEEK, end=True))
    )


def coco_root(file: Path) -> Path:
    """Return the folder of the dataset that one COCO file belongs to."""
    if file.absolute().parent.name.lower() not in ("annotations", "annotation", "labels"):
        return file.parent
    return file.parent.parent if file.parent.name else Path("..")


def _read(files: list[Path], reading: Reading) -> dict[str, Draft]:
    images, findings = reading.images, reading.findings
    named = {
        f: split_named(f.stem, anywhere=True) or split_of_folder(f.parent, reading.tree.root) for f in files
    }
    drafts = {}
    for split, (file, *others) in by_split(zip(named.values(), named, strict=True), findings).items():
        if others:
            raise UserError(
                f"Several COCO files could be the {split} split: {some([file, *others])}. "
                "Give the path of one, or put train, val and test in their names."
            )
        draft = drafts[split] = parse_coco(load_coco(file), file, findings)
        folders = _image_folders(file, images.root, beside=images is reading.tree)
        for image, found in enumerate(
            images.locate([str(name) for name in draft.files], folders, split, file)
        ):
            if found:
                draft.files[image] = found
            else:
                draft.left_out.add(image)
    if len(files) == 1 and named[files[0]] in (None, "trainval"):
        draft = drafts["train"]
        if listed := divided(draft, reading):
            return listed
        if {"train", "val"} <= {
            split_of_folder(at, images.root) for at in {Path(f).parent for f in draft.files}
        }:
            findings.warn(
                f"{draft.origin} is read as one split, though its images lie in train and val folders. "
                "To keep them apart, list them in train.txt and val.txt."
            )
    return drafts


def _image_folders(file: Path, root: Path, beside: bool) -> list[Path]:
    """Return the folders in which labelling tools put the images, the most specific first."""
    subset = file.stem.removeprefix("instances_")
    places = [(root, [subset]), (root, ["images", subset]), (root, [subset, "images"])]
    for folder in dict.fromkeys([file.parent, coco_root(file), root] if beside else [root]):
        places += [(folder, []), (folder, ["images"]), (folder, ["data"])]
    folders = [found for folder, parts in places if (found := existing(folder, parts))]
    # With --images and one folder per split, the split's own folder is the best guess.
    own = None if beside else existing(root, [file.parent.name])
    return [own, *folders] if own and split_named(own.name) else folders


COCO = Reader("coco", "COCO JSON", _find, _read, (".json",))
