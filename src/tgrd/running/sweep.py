"""The combinations of `tgrd run -S`: their parameters and their names."""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

from tgrd.common.errors import UserError, did_you_mean
from tgrd.common.text import read_text
from tgrd.config.params import Params, parse_params
from tgrd.tracking.overrides import combinations, overridden

_LONGEST_NAME = 60


@dataclass(frozen=True)
class Combination:
    name: str  # of its experiment, its working copy and its folder of logs
    overrides: tuple[str, ...]  # such as seed=1
    text: str  # of its params.yaml
    params: Params


def read_sweep(options: Sequence[str]) -> list[Combination]:
    """Return every combination of the -S options' values, each checked as params.yaml is."""
    base, listed, code = read_text(Path("params.yaml")), combinations(options), code_digest()
    if not listed:
        raise UserError(f"-S {' -S '.join(options)} gives no combination. Give each key a value or more.")
    found: dict[str, Combination] = {}
    for overrides in listed:
        text = _with_overrides(base, overrides)
        values = _parsed(text)
        params = parse_params(values, f"With {' '.join(f'-S {override}' for override in overrides)}")
        varied = [override for override in overrides if not all(override in other for other in listed)]
        if any(map(_is_runtime, varied)):
            raise UserError("A key of `runtime` can have one value only, since it changes no result.")
        shown = varied or [override for override in overrides if not _is_runtime(override)][-2:]
        name = _name(shown, values, code)
        found.setdefault(name, Combination(name, tuple(overrides), text, params))
    return list(found.values())


def _with_overrides(text: str, overrides: Sequence[str]) -> str:
    for override in overrides:  # one at a time, in order to name the wrong one
        try:
            text = overridden(text, [override])
        except UserError as error:
            key, known = override.partition("=")[0], _keys(_parsed(text))
            if key[:1] in "+~" or key in known:
                raise UserError(f"-S {override}: {error}") from None
            raise UserError(
                f"-S {override}: params.yaml has no key {key}.{did_you_mean(key, known)} "
                f"To add a key that it leaves out, write -S +{override}."
            ) from None
    return text


def _parsed(text: str) -> Any:
    return YAML(typ="safe").load(text)


def _keys(values: Any, prefix: str = "") -> list[str]:
    entries = values.items() if isinstance(values, dict) else ()
    return [key for name, value in entries for key in (f"{prefix}{name}", *_keys(value, f"{prefix}{name}."))]


def _is_runtime(override: str) -> bool:
    return override.lstrip("+~").startswith("runtime.")


def _name(overrides: Sequence[str], values: dict[str, Any], code: str) -> str:
    """Make a name such as `epochs-4_seed-1_3fa2c1`, which ends in a hash of all that decides the result.

    So the same command finds its combinations again, and after an edit it replaces no earlier experiment.
    """
    settings = (override.partition("=") for override in overrides)
    words = "_".join(f"{key.rpartition('.')[2]}-{value}".strip("+~-") for key, _, value in settings)
    words = re.sub(r"[^A-Za-z0-9_.]+|\.{2,}", "-", words)[:_LONGEST_NAME].strip("-.")
    return f"{words or 'run'}_{digest(values | {'runtime': None}, code)[:6]}"


def code_digest() -> str:
    """Hash the stages' description and code, and the versions of the data that `dvc add` tracks."""
    added = (
        path for folder in ("", "*/", "*/*/") for path in Path().glob(f"{folder}?*.dvc") if path.is_file()
    )
    files = sorted([Path("dvc.yaml"), *Path("src").rglob("*.py"), *added])
    return digest([(path.as_posix(), path.read_bytes()) for path in files])


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=repr).encode()).hexdigest()
