"""What describes a YOLO dataset: an Ultralytics yaml, Darknet's `.data`, or a plain list of class names."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tgrd.common.errors import UserError, some
from tgrd.common.text import MAX_YAML_BYTES, load_yaml, read_text
from tgrd.readers.draft import MAX_CLASSES
from tgrd.readers.findings import Findings
from tgrd.readers.reader import Reading
from tgrd.readers.splits import SPLITS, split_named
from tgrd.readers.tree import is_file, peek, portable
from tgrd.readers.yolo.darknet import read_data_file
from tgrd.readers.yolo.names import read_names

_NULLS = ("", "~", "null", "Null", "NULL", "None")
_USUAL_STEMS = ("data", "dataset")
_NAMES_KEY = re.compile(rb"""^\W{0,4}names["']?\s*:""", re.MULTILINE | re.IGNORECASE)
# YAML takes `0:cat` and `-cat` for plain text, and not for a key with its value or for a list's item.
_NO_SPACE = re.compile(r"(?:^|[{,])\s*((?:\d+|names|nc|path|train|val|test):)(\S)|^\s*(-)([^\s-])")


@dataclass(frozen=True)
class Settings:
    origin: Path
    names: dict[int, str] = field(default_factory=dict)  # empty if left to files such as classes.txt
    base: str = ""  # the yaml's `path`
    splits: dict[str, list[str]] = field(default_factory=dict)  # folders or list files, as written
    keypoint_values: int = 0
    lists: dict[str, list[Path]] = field(default_factory=dict)  # the list files that a `.data` names


def find_yaml(reading: Reading) -> list[Path]:
    """Return the dataset yamls nearest to the top of the folder."""
    found = [file for file in reading.ending(".yaml", ".yml") if _is_dataset_yaml(file)]
    top = min((len(file.parts) for file in found), default=0)
    return [file for file in found if len(file.parts) == top]


def choose_yaml(files: list[Path], reading: Reading) -> Settings:
    """Return the settings of the yaml with a usual name, or of several that say the same."""
    usual = [file for file in files if file.stem.lower() in _USUAL_STEMS] or files
    chosen = read_settings(usual[0], reading.findings)
    for file in files:
        try:
            other = read_settings(file, Findings())
        except UserError:
            other = Settings(file)
        is_beside = file.parent == chosen.origin.parent
        if file in usual and not (is_beside and replace(other, origin=chosen.origin) == chosen):
            raise UserError(
                f"{reading.tree.root} holds several YOLO datasets: {some(usual)}. Give the path of one."
            )
        if is_beside and other.splits == chosen.splits and other.names not in ({}, chosen.names):
            reading.findings.warn(
                f"{file} names the classes of the same images otherwise than {chosen.origin}, which is read. "
                "To read the other, give its path."
            )
    return chosen


def _is_dataset_yaml(path: Path) -> bool:
    return path.stem.lower() in _USUAL_STEMS or has_names_key(path)


def has_names_key(path: Path) -> bool:
    return bool(_NAMES_KEY.search(peek(path, MAX_YAML_BYTES).replace(b"\r", b"\n")))


def settings_of_folder(reading: Reading) -> Settings:
    data = read_data_file(reading)
    if not data:
        return Settings(reading.tree.root)
    names = read_names(data.names, reading.findings) if data.names else {}
    reading.followed.update(file for files in data.lists.values() for file in files)
    if names and data.classes.isdecimal() and data.classes.lstrip("0") != str(len(names)):
        reading.findings.warn(f"{data.path}: `classes` is {data.classes}, but there are {len(names)} names.")
    return Settings(data.path, names, lists=data.lists)


def read_settings(path: Path, findings: Findings) -> Settings:
    with _keys_of(path) as keys:
        return _settings(keys, path, findings)


def read_yaml_names(path: Path, findings: Findings) -> dict[int, str]:
    """Return the `names` of a dataset's yaml by index, whatever the rest of it holds."""
    with _keys_of(path) as keys:
        return _names({"names": ""} | keys, path, findings)


@contextmanager
def _keys_of(path: Path) -> Iterator[dict[str, Any]]:
    """Yield the yaml's keys that have a value.

    Blame a fault in the block on a missing space if the file has one, since YAML then reads something else.
    """
    try:
        document = load_yaml(path, as_text=True)
        if not isinstance(document, dict):
            raise UserError(f"{path} is not a YOLO dataset file. It needs the keys `train` and `names`.")
        yield {str(key).strip().lower(): value for key, value in document.items() if value not in _NULLS}
    except UserError:
        for line, row in enumerate(read_text(path, MAX_YAML_BYTES).split("\n"), start=1):
            if match := _NO_SPACE.search(text := row.partition("#")[0].strip()):
                end = match.end() - 1
                raise UserError(
                    f"{path}, line {line}: put a space after the {'dash' if match[3] else 'colon'}, as in "
                    f"`{text[:end][-40:]} {text[end:][:40]}`, and likewise in the other lines. YAML needs it."
                ) from None
        raise


def _settings(keys: dict[str, Any], path: Path, findings: Findings) -> Settings:
    splits: dict[str, list[str]] = {}
    for key in sorted(keys, key=lambda key: key not in SPLITS):
        if not key.isalpha() or (split := str(split_named(key))) not in SPLITS:
            continue
        if split not in splits:
            splits[split] = _texts(keys[key], key, path)
        elif keys[key] not in (splits[split], *splits[split]):
            findings.warn(f"{path} gives the {split} split twice, and `{key}` is not read. Keep one of them.")
    base = _texts([keys.get("path", "")], "path", path)[0]
    shape = [
        _whole(size, "kpt_shape", path) for size in _texts(keys.get("kpt_shape", "0"), "kpt_shape", path)
    ]
    if "kpt_shape" not in keys and keys.keys() & {"flip_idx", "kpt_names"}:
        raise UserError(f"{path} describes keypoints, but has no `kpt_shape`. Add it, such as `[17, 3]`.")
    return Settings(path, _names(keys, path, findings), base, splits, math.prod(shape))


def _names(keys: dict[str, Any], path: Path, findings: Findings) -> dict[int, str]:
    given = keys.get("names")
    count = _whole(keys["nc"], "nc", path) if "nc" in keys else None
    if isinstance(given, dict):
        indices = [_whole(index, "an index under `names`", path) for index in given]
        if len(set(indices)) < len(indices):
            raise UserError(f"{path}: `names` has an index twice. Keep one of the two.")
        names = dict(sorted(zip(indices, _texts(list(given.values()), "names", path), strict=True)))
    elif isinstance(given, str) and is_file(path.parent / portable(given)):
        names = read_names(path.parent / portable(given), findings)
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
