"""Which split a file belongs to, judged by the names that people and tools give them."""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

from tgrd.common.errors import some
from tgrd.readers.findings import Findings

SPLITS = ("train", "val", "test")

_WORDS = {
    **dict.fromkeys(("train", "training", "trainset"), "train"),
    **dict.fromkeys(("val", "valid", "validation", "validate", "valset", "minival", "eval"), "val"),
    **dict.fromkeys(("test", "testing", "testset"), "test"),
    "trainval": "trainval",
}
_FILLERS = {
    "data",
    "dataset",
    "set",
    "split",
    "dev",
    "images",
    "image",
    "imgs",
    "img",
    "labels",
    "annotations",
}
_Item = TypeVar("_Item")


@lru_cache(maxsize=4096)
def split_named(name: str, anywhere: bool = False) -> str | None:
    """Find the split that ends a name (`val2017`, `obj_train_data`, not `test_tubes`) or is `anywhere`."""
    words = re.findall("[a-z]+", re.sub("train[_ -]val", "trainval", name.lower()))
    words = [word for word in words if word in _WORDS or not (anywhere or word in _FILLERS)]
    return _WORDS.get(words[-1]) if words else None


def split_of_folder(folder: Path, root: Path) -> str | None:
    """Return the split named by the innermost folder that names one, from `root` down."""
    above = len(root.parts) if folder.parts[: len(root.parts)] == root.parts else 0
    if found := next(filter(None, map(split_named, reversed(folder.parts[above:]))), None):
        return found
    return _WORDS.get(root.name.lower().rstrip("0123456789"))


def by_split(
    named: Iterable[tuple[str | None, _Item]], findings: Findings, shown: Callable[[_Item], object] = str
) -> dict[str, list[_Item]]:
    """Group files. Those of `trainval`, or else of no split, are train when nothing else is."""
    groups: dict[str | None, list[_Item]] = {}
    for split, file in named:
        groups.setdefault(split, []).append(file)
    for spare in ("trainval", None):
        if spare in groups and "train" not in groups:
            groups["train"] = groups.pop(spare)
    if None in groups:
        findings.warn(f"Not read, as they are in no split: {some([shown(item) for item in groups[None]])}.")
    return {split: groups[split] for split in SPLITS if split in groups}
