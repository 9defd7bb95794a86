"""Refusing a stage's result if its parameters or code were edited while it ran.

DVC reads them again when the stage ends. It would record the result as that of the new ones, and its run
cache would go on restoring it for them.
"""

import hashlib
import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tgrd.common.errors import UserError
from tgrd.common.text import load_yaml

_PARAMS = Path("params.yaml")
_VARIABLE = re.compile(r"\$\{(.+?)\}")


@contextmanager
def refusing_edits(stage: str) -> Iterator[None]:
    """`stage` is DVC's name for it, such as expert@t1."""
    values, text, code = load_yaml(_PARAMS), _PARAMS.read_bytes(), _code()
    yield
    edited_code = {path for path, _ in code.items() ^ _code().items()}
    if text == _PARAMS.read_bytes() and not edited_code:
        return
    name, _, key = stage.partition("@")
    entry, now = load_yaml(Path("dvc.yaml"))["stages"].get(name, {}), load_yaml(_PARAMS)
    keys, deps = _parameter_keys(entry, key, values), entry.get("do", entry).get("deps", [])
    edited = [
        *(key for key in keys if _value(values, key) != _value(now, key)),
        *(str(path) for path in sorted(edited_code) if any(map(path.is_relative_to, deps))),
    ]
    if edited:
        raise UserError(
            f"{', '.join(edited)} changed while {stage} ran, so its result is not recorded. Run it again. If "
            "you first undo the edit, a finished training is taken from its checkpoint."
        )


def _parameter_keys(entry: dict[str, Any], key: str, values: Any) -> list[str]:
    """Return the keys that an entry of dvc.yaml lists for the stage NAME@KEY, with variables filled in."""
    variables = {"key": key}
    if isinstance(item := _value(entry, f"foreach.{key}"), list):
        variables |= {f"item[{place}]": word for place, word in enumerate(item)}
    axes = {f"item.{axis}": _names(listed, values) for axis, listed in entry.get("matrix", {}).items()}
    for names in itertools.product(*axes.values()):
        if "-".join(names) == key:
            variables |= dict(zip(axes, names, strict=True))
    keys = (key for key in entry.get("do", entry).get("params", []) if isinstance(key, str))
    filled = (_VARIABLE.sub(lambda found: variables.get(found[1], found[0]), key) for key in keys)
    return [key.partition(".${")[0] for key in filled]  # of an unknown variable, the whole section counts


def _names(listed: Any, values: Any) -> list[str]:
    """Return the values of one axis of a matrix, which is a list or names a section."""
    section = _VARIABLE.fullmatch(listed) if isinstance(listed, str) else None
    return [str(name) for name in (_value(values, section[1]) if section else listed) or ()]


def _code() -> dict[Path, bytes]:
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in Path("src").rglob("*.py")}


def _value(values: Any, key: str) -> Any:
    for part in key.split("."):
        values = values.get(part) if isinstance(values, dict) else None
    return values
