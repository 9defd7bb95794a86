"""TensorBoard's files, which show each training as it runs, and afterwards the one that made the model."""

import csv
import hashlib
import importlib.util
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from tgrd.common.progress import note
from tgrd.config import paths

_SHOWN = "curve.sha256"  # beside a training's events: a hash of the curve that they show


class Board:
    """The events of one training. Without TensorBoard, or once a write has failed, it logs nothing."""

    def __init__(self, key: str) -> None:
        self._key = key
        self._writer: Any = None
        self._is_on = importlib.util.find_spec("tensorboard") is not None

    def log(self, step: int, scalars: Mapping[str, float]) -> None:
        try:
            if scalars and self._is_on:
                writer = self._open(step)
                for name, value in scalars.items():
                    writer.add_scalar(name, value, step)
                writer.flush()
        except OSError as error:
            note(f"warning: {self._key} goes on, but is no longer logged for TensorBoard: {error}")
            self._is_on, self._writer = False, None

    def _open(self, step: int) -> Any:
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter

            (paths.TENSORBOARD / self._key / _SHOWN).unlink(missing_ok=True)
            # What an earlier run logged from this step on is hidden, so a resumed run draws one line.
            self._writer = SummaryWriter(str(paths.TENSORBOARD / self._key), purge_step=step)
        return self._writer

    def close(self) -> None:
        if self._writer:
            self._writer.close()
            with suppress(OSError):
                (paths.TENSORBOARD / self._key / _SHOWN).write_text(_digest(paths.curve(self._key)))


def scalars_of(row: Mapping[str, Any]) -> dict[str, float]:
    """Name the figures of a curve's row as TensorBoard shows them."""
    return {name if name == "lr" else f"loss/{name}": float(row[name]) for name in row if name != "step"}


def redraw_restored(group: str) -> None:
    """Where DVC has restored an earlier model of this group, show its curve and not the discarded run."""
    folders = {events.parent for events in (paths.TENSORBOARD / group).rglob("events.*")}
    for folder in folders:
        key, shown = folder.relative_to(paths.TENSORBOARD).as_posix(), folder / _SHOWN
        with suppress(OSError):  # such as the lack of a curve, after a member was removed
            digest = _digest(paths.curve(key))
            if not shown.exists() or shown.read_text() != digest:
                shutil.rmtree(folder)
                _redraw(key)


def _redraw(key: str) -> None:
    board = Board(key)
    with paths.curve(key).open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            board.log(int(row["step"]), scalars_of(row))
    board.close()


def _digest(curve: Path) -> str:
    return hashlib.sha256(curve.read_bytes()).hexdigest()
