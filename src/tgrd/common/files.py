"""Safe writes: never over a command's input, and a reader sees the old file or the whole new one."""

import json
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tgrd.common.errors import UserError


def protect_inputs(
    outputs: Iterable[Path], inputs: Iterable[Path | None], cure: str = "Give another --out."
) -> None:
    """Refuse an output that exists and is an input, lies in an input folder, or is a folder that holds one.

    Files are compared by identity, so links, relative paths and other capitals make no difference.
    """
    existing = {key: output for output in outputs if (key := _identity(output))}
    around = {key: output for output in existing.values() for key in _folders_around(output)}
    folders = {key: output for key, output in existing.items() if os.path.isdir(_real(output))}  # noqa: PTH112
    for given in filter(None, inputs if existing else ()):
        if (key := _identity(given)) is None:
            continue
        if key in existing:
            named = "" if existing[key] == given else f" ({given})"
            raise UserError(f"{existing[key]} is an input{named} and would be overwritten. {cure}")
        if key in around:
            raise UserError(f"{around[key]} is part of the input {given}, and is never overwritten. {cure}")
        for folder in _folders_around(given) & folders.keys() if folders else ():
            raise UserError(f"{folders[folder]} holds the input {given}, which could be overwritten. {cure}")


def protect_others(
    outputs: Iterable[Path], is_ours: Callable[[Path], bool], cure: str = "Give another --out."
) -> None:
    """Refuse to replace anything but a file that the same command wrote earlier."""
    for output in outputs:
        entry = _real(output.parent) / output.name
        if entry.is_symlink() or (entry.exists() and not (entry.is_file() and is_ours(entry))):
            raise UserError(
                f"{output} exists and is not as tgrd wrote it, so it is never overwritten. {cure}"
            )


def _real(path: Path) -> Path:
    """Resolve a path, also `new/../file`, which names nothing until the writer has made `new`."""
    return Path(os.path.realpath(path))


def _identity(path: Path) -> tuple[int, int] | Path | None:
    try:
        status = _real(path).stat()
    except (OSError, ValueError):
        return None
    return (status.st_dev, status.st_ino) if status.st_ino else _real(path)  # some network drives give 0


def _folders_around(path: Path) -> set[tuple[int, int] | Path]:
    """Return the folders above the file and, if it is a link, those above the link too."""
    entry = _real(path) if path.name in ("", "..") else _real(path.parent) / path.name
    return {key for folder in {*_real(path).parents, *entry.parents} if (key := _identity(folder))}


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path to write to; it replaces `path` only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def write_json(path: Path, value: Any, indent: int | None = 1) -> None:
    write_text(path, json.dumps(value, indent=indent, ensure_ascii=False, allow_nan=False) + "\n")


def read_json(path: Path) -> Any:
    """Read a file that this package wrote. Users' files go through `common.text`."""
    return json.loads(path.read_text(encoding="utf-8"))
