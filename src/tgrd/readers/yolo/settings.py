"""What describes a YOLO dataset: an Ultralytics yaml, Darknet's `.data`, or a plain list of class names."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tgrd.common.errors import UserError
from tgrd.common.text import MAX_YAML_BYTES, load_yaml, read_text
from tgrd.readers.draft import MAX_CLASSES
from tgrd.readers.findings import some
from tgrd.readers.reader import Reading
from tgrd.readers.splits import SPLITS, split_named
from tgrd.readers.tree import Tree, is_file, peek, portable
from tgrd.readers.yolo.darknet import read_data_file

_NULLS = ("", "~", "null", "Null", "NULL", "None")
_USUAL_STEMS = ("data", "dataset")
_NAME_FILES = ("classes.txt", "_darknet.labels", "classes.names", "obj.names")
_NAMES_KEY = re.compile(rb"""^\W{0,4}names["']?\s*:""", re.MULTILINE | re.IGNORECASE)


@dataclass(frozen=True)
class Settings:
    origin: Path
    names: dict[int, str] = field(default_factory=dict)  # empty when nothing names the classes
    base: str = ""  # the yaml's `path`
    splits: dict[str, list[str]] = field(default_factory=dict)  # folders or list files, as written
    keypoint_values: int = 0
    lists: dict[str, list[Path]] = field(default_factory=dict)  # the list files that a `.data` names


def find_yaml(reading: Reading) -> list[Path]:
    """The dataset yamls nearest to the top of the folder."""
    found = [file for file in reading.ending(".yaml", ".yml") if _is_dataset_yaml(file)]
    top = min((len(file.parts) for file in found), default=0)
    found = [file for file in found if len(file.parts) == top]
    return [file for file in found if file.stem.lower() in _USUAL_STEMS] or found


def _is_dataset_yaml(path: Path) -> bool:
    head = peek(path, MAX_YAML_BYTES).replace(b"\r", b"\n")
    return path.stem.lower() in _USUAL_STEMS or bool(_NAMES_KEY.search(head))


def find_name_files(tree: Tree) -> list[Path]:
    return [
        file for file in tree.files if file.name.lower() in _NAME_FILES or file.suffix.lower() == ".names"
    ]


def settings_of_folder(reading: Reading) -> Settings:
    data = read_data_file(reading)
    names = _read_names(data.names) if data and data.names else _names_in(reading.tree)
    if not data:
        return Settings(reading.tree.root, names)
    reading.followed.update(file for files in data.lists.values() for file in files)
    if names and data.classes.isdecimal() and data.classes.lstrip("0") != str(len(names)):
        reading.findings.warn(f"{data.path}: `classes` is {data.classes}, but there are {len(names)} names.")
    return Settings(data.path, names, lists=data.lists)


def _names_in(tree: Tree) -> dict[int, str]:
    lists = {tuple(_read_names(file).items()): file for file in reversed(find_name_files(tree))}
    if len(lists) > 1:
        raise UserError(
            f"These files name different classes: {some(sorted(lists.values()))}. Make them agree."
        )
    return dict(next(iter(lists), ()))


def _read_names(path: Path) -> dict[int, str]:
    names = read_text(path, MAX_YAML_BYTES).rstrip().split("\n")
    if names == [""]:
        raise UserError(f"{path} is empty. List the class names in it, one a line.")
    if blank := [line for line, name in enumerate(names, start=1) if not name.strip()]:
        raise UserError(f"{path}, line {blank[0]}: a class has no name. Name it, or remove the line.")
    return dict(enumerate(names))


def read_settings(path: Path) -> Settings:
    document = load_yaml(path, as_text=True)
    if not isinstance(document, dict):
        raise UserError(f"{path} is not a YOLO dataset file. It needs the keys `train` and `names`.")
    keys = {str(key).strip().lower(): value for key, value in document.items() if value not in _NULLS}
    splits: dict[str, list[str]] = {}
    for key in sorted(keys, key=lambda key: key not in SPLITS):
        if key.isalpha() and (split := split_named(key)) in SPLITS and split not in splits:
            splits[str(split)] = _texts(keys[key], key, path)
    base = _texts([keys.get("path", "")], "path", path)[0]
    shape = [
        _whole(size, "kpt_shape", path) for size in _texts(keys.get("kpt_shape", "0"), "kpt_shape", path)
    ]
    if "kpt_shape" not in keys and keys.keys() & {"flip_idx", "kpt_names"}:
        raise UserError(f"{path} describes keypoints, but has no `kpt_shape`. Add it, such as `[17, 3]`.")
    return Settings(path, _names(keys, path), base, splits, math.prod(shape))


def _names(keys: dict[str, Any], path: Path) -> dict[int, str]:
    given = keys.get("names")
    count = _whole(keys["nc"], "nc", path) if "nc" in keys else None
    if isinstance(given, dict):
        indices = [_whole(index, "an index under `names`", path) for index in given]
        if len(set(indices)) < len(indices):
            raise UserError(f"{path}: `names` has an index twice. Keep one of the two.")
        names = dict(sorted(zip(indices, _texts(list(given.values()), "names", path), strict=True)))
    elif isinstance(given, str) and is_file(path.parent / portable(given)):
        names = _read_names(path.parent / portable(given))
    elif isinstance(given, list):
        names = dict(enumerate(_texts(given, "names", path)))
    else:
        names = {index: str(index) for index in range(count or 0)} if given is None else {}
    if not names or not all(name.strip() for name in names.values()):
        raise UserError(f"{path}: `names` must give every class a name, such as `names: [cat, dog]`.")
    if count not in (None, len(names)):
        raise UserError(
            f"{path}: `nc` is {count}, but `names` has {len(names)}. Mend `names`, or remove `nc`."
        )
    return names


def _texts(value: Any, key: str, path: Path) -> list[str]:
    values = value if isinstance(value, list) else [value]
    if not all(isinstance(item, str) and not re.search("[\0\ud800-\udfff]", item) for item in values):
        raise UserError(f"{path}: `{key}` must hold plain text. Put quotes around text with `:` or brackets.")
    return values


def _whole(value: Any, what: str, path: Path) -> int:
    if not isinstance(value, str) or not re.fullmatch(r"\+?\d{1,9}(\.0*)?", value.strip()):
        raise UserError(f"{path}: {what} is {value!r:.40}, but must be a whole number.")
    if float(value) > MAX_CLASSES:
        raise UserError(f"{path}: {what} is {value}, past the limit of {MAX_CLASSES:,}. Mend it.")
    return int(float(value))
