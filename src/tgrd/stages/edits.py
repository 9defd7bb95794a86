"""Refusing a stage's result if its parameters or code were edited while it ran.

DVC reads them again when the stage ends. It would record the result as that of the new ones, and its run
cache would go on restoring it for them.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tgrd.common.errors import UserError
from tgrd.common.text import load_yaml

_PARAMS = Path("params.yaml")


@contextmanager
def refusing_edits(stage: str) -> Iterator[None]:
    """`stage` is DVC's name for it, such as expert@t1."""
    values, text, code = load_yaml(_PARAMS), _PARAMS.read_bytes(), _code()
    yield
    edited_code = {path for path, _ in code.items() ^ _code().items()}
    if text == _PARAMS.read_bytes() and not edited_code:
        return
    name, _, key = stage.partition("@")
    entry = load_yaml(Path("dvc.yaml"))["stages"].get(name, {})
    entry, now = entry.get("do", entry), load_yaml(_PARAMS)
    keys = [
        one.replace("${key}", key).partition(".${")[0]
        for one in entry.get("params", [])
        if isinstance(one, str)
    ]
    edited = [
        *(one for one in keys if _value(values, one) != _value(now, one)),
        *(str(path) for path in sorted(edited_code) if any(map(path.is_relative_to, entry.get("deps", [])))),
    ]
    if edited:
        raise UserError(
            f"{', '.join(edited)} changed while {stage} ran, so its result is not recorded. Run it again. If "
            "you first undo the edit, a finished training is taken from its checkpoint."
        )


def _code() -> dict[Path, bytes]:
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in Path("src").rglob("*.py")}


def _value(values: Any, key: str) -> Any:
    for part in key.split("."):
        values = values.get(part) if isinstance(values, dict) else None
    return values
