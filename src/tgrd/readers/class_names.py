"""The class names that a user gives for a model: typed, or in any file that lists a dataset's classes."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tgrd.common.errors import UserError
from tgrd.common.text import MAX_YAML_BYTES, read_text
from tgrd.readers.classes import tidy
from tgrd.readers.coco.annotations import load_coco
from tgrd.readers.findings import Findings
from tgrd.readers.tree import is_file, peek
from tgrd.readers.yolo.names import read_names
from tgrd.readers.yolo.settings import has_names_key, read_yaml_names

_SUFFIXES = (".txt", ".names", ".labels", ".yaml", ".yml", ".json", ".csv", ".pbtxt", ".data")
# A setting, a table's row or markup: a file that has such a line is of another form than a name a line.
_NOT_A_NAME = re.compile(r"^\s*([\w.]+\s*(=|\{)|[\[{<]|(id|name|nc|names)\s*[:,;])", re.IGNORECASE)
_FORMS = "Give a file with one name a line, a dataset's yaml, or a JSON file of names or of COCO categories."


def class_names(given: str | os.PathLike[str] | Sequence[str]) -> list[str]:
    """Return the names in the model's order. `given` is the names themselves, or the path of one file.

    A lone name is taken for a path if that file exists, or if it has the ending of a file of names.
    """
    if isinstance(given, str | os.PathLike):
        return read_class_names(Path(given))
    if len(given) == 1:
        path = Path(given[0])
        if path.suffix.lower() in _SUFFIXES or is_file(path):
            return read_class_names(path)
    return [name.strip() for name in given if name.strip()]


def read_class_names(path: Path) -> list[str]:
    """Read a list with one name a line, the `names` of a dataset's yaml, or the names in a JSON file."""
    if path.suffix.lower() == ".json" or re.match(rb"""\W{0,4}[\[{]\s*["{]""", peek(path, 64)):
        names = _in_json(load_coco(path), path)
    elif path.suffix.lower() in (".yaml", ".yml") or has_names_key(path):
        names = read_yaml_names(path, Findings())
    else:
        for line, row in enumerate(read_text(path, MAX_YAML_BYTES).split("\n"), start=1):
            if _NOT_A_NAME.match(row):
                raise UserError(f"{path}, line {line}: {row.strip()!r:.40} is not a class name. {_FORMS}")
        names = read_names(path, skip_blank=True)
    return [tidy(name) for name in names.values()]


def _in_json(document: Any, path: Path) -> dict[int, str]:
    """Read a list of names, a table from number to name, or COCO's categories, in the order of their ids."""
    for key in ("names", "classes", "id2label", "categories"):
        if isinstance(document, dict) and isinstance(document.get(key), list | dict):
            document = document[key]
    try:
        if isinstance(document, dict):
            pairs = [(int(number), name) for number, name in document.items()]
        elif all(isinstance(entry, dict) for entry in document):
            pairs = [(int(entry["id"]), entry["name"]) for entry in document]
        else:
            pairs = list(enumerate(document)) if isinstance(document, list) else []
    except (KeyError, TypeError, ValueError):
        pairs = []
    is_named = all(isinstance(name, str) and name.strip() and "\0" not in name for _, name in pairs)
    if not pairs or not is_named or len(dict(pairs)) < len(pairs):
        raise UserError(f"{path} holds no list of class names. {_FORMS}")
    return dict(sorted(pairs))
