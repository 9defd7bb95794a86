"""Darknet's `.data` file, which names the file of class names and the list of each split."""

import re
from dataclasses import dataclass
from pathlib import Path

from tgrd.common.errors import UserError, some
from tgrd.common.text import MAX_YAML_BYTES, read_text
from tgrd.readers.reader import Reading
from tgrd.readers.splits import SPLITS, split_named
from tgrd.readers.tree import existing, fold, is_file, peek, portable

_KEY = re.compile(rb"^\W{0,4}(classes|names|train)\s*=", re.MULTILINE | re.IGNORECASE)


@dataclass(frozen=True)
class DataFile:
    path: Path
    classes: str  # their number, as written
    names: Path | None
    lists: dict[str, list[Path]]  # by split
    absent: list[str]  # what it names that was not found


def is_data_file(path: Path) -> bool:
    return path.suffix.lower() == ".data" and bool(_KEY.search(peek(path, 4096)))


def read_data_file(reading: Reading) -> DataFile | None:
    """Read the .data file whose files are here: a copy of Darknet brings those of COCO and VOC along."""
    found = [_parsed(path, reading) for path in reading.ending(".data") if is_data_file(path)]
    found = [each for each in found if each.lists] or [each for each in found if each.names]
    if not found:
        return None
    chosen = found[0]
    if any((each.names, each.lists) != (chosen.names, chosen.lists) for each in found):
        files = some([each.path for each in found])
        raise UserError(f"These Darknet files describe different datasets: {files}. Give the path of one.")
    if chosen.absent:
        reading.findings.warn(f"{chosen.path} names files that were not found: {some(chosen.absent)}.")
    return chosen


def _parsed(path: Path, reading: Reading) -> DataFile:
    rows = (row.partition("#")[0].partition("=") for row in read_text(path, MAX_YAML_BYTES).split("\n"))
    values = {key.strip().lower(): value.strip() for key, _, value in rows if value.strip()}
    keys = {split_named(key): key for key in reversed(values) if key.isalpha() and key != "eval"}
    wanted = {split: values[keys[split]] for split in SPLITS if split in keys}
    wanted |= {"names": values["names"]} if "names" in values else {}
    files = {key: _file(written, path, reading) for key, written in wanted.items()}
    lists = {key: [file] for key, file in files.items() if file and key in SPLITS}
    absent = [wanted[key] for key, file in files.items() if not file]
    return DataFile(path, values.get("classes", ""), files.get("names"), lists, absent)


def _file(written: str, origin: Path, reading: Reading) -> Path | None:
    """Paths are from Darknet's own folder: take the longest end that exists, or the one file of that name."""
    parts = [part for part in portable(written).split("/") if part not in ("", ".", "..")][-32:]
    for start in range(len(parts)):
        for folder in (origin.parent, reading.tree.root):
            if (found := existing(folder, parts[start:])) and is_file(found):
                return found
    alike = [file for file in reading.tree.files if parts and fold(file.name) == fold(parts[-1])]
    return alike[0] if len(alike) == 1 else None
