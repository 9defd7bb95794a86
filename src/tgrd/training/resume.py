"""Checkpoints that outlive a killed stage.

DVC deletes a stage's outputs before it runs, so they live elsewhere, under a fingerprint of all that
decides the result. State from other parameters, data or code has another name and is never read.
"""

import hashlib
import os
import pickle
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from tgrd.common.files import atomic, write_text
from tgrd.common.progress import note
from tgrd.config.paths import SAVE_REQUEST_VARIABLE
from tgrd.data.dataset import Dataset


def fingerprint(
    settings: object, dataset: Dataset, modules: Iterable[nn.Module], code: Iterable[Path]
) -> str:
    """Hash settings (by repr), data, the weights that a training starts from or is taught by, and code."""
    digest = hashlib.sha256(repr((settings, torch.__version__)).encode())
    for field in fields(dataset):
        value = getattr(dataset, field.name)
        digest.update(value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode())
    for module in modules:
        for name, tensor in module.state_dict().items():
            digest.update(name.encode() + tensor.cpu().numpy().tobytes())
    for path in code:
        digest.update(path.read_bytes())
    return digest.hexdigest()[:20]


class Checkpoint:
    def __init__(self, folder: Path, name: str) -> None:
        self._running = folder / f"{name}.pt"
        self._finished = folder / f"{name}.finished"
        self._request = Path(request) if (request := os.environ.get(SAVE_REQUEST_VARIABLE)) else None

    def is_asked_for(self) -> bool:
        """Tell whether a Slurm job that nears its time limit waits for a checkpoint."""
        return bool(self._request and self._request.exists())

    def load(self) -> dict[str, Any] | None:
        for path in (self._finished, self._running):
            if path.exists():
                try:
                    return torch.load(path, map_location="cpu", weights_only=True)
                except (OSError, RuntimeError, EOFError, pickle.UnpicklingError) as error:
                    note(f"warning: {path} is damaged and is not used: {error}")
        return None

    def save(self, state: dict[str, Any], finished: bool = False) -> None:
        """A failed write keeps the last checkpoint and does not stop the training.

        The finished state stays, in case the stage is killed before DVC records its outputs.
        """
        path = self._finished if finished else self._running
        try:
            with atomic(path) as scratch, scratch.open("wb") as file:
                torch.save(state, file)
        except (OSError, RuntimeError) as error:
            note(f"warning: could not write {path}, so the previous checkpoint stands: {error}")
        else:
            if finished:
                self._running.unlink(missing_ok=True)
            elif self._request:
                self._request.unlink(missing_ok=True)

    def tidy(self) -> None:
        """Remove this training's cut-off writes, and the finished states that are no longer needed.

        Those are this training's under other settings, and any whose model is in dvc.lock. Another may
        belong to a stage that runs beside this one, and that DVC has yet to record.
        """
        folder, lock = self._running.parent, Path("dvc.lock")
        recorded = lock.read_bytes() if lock.exists() else b""
        spent = [
            *folder.glob(f".{self._running.stem}.*.tmp"),
            *_finished_states(folder, self._running.stem.rpartition("-")[0]),
        ]
        for digest in folder.glob("*.md5"):
            with suppress(FileNotFoundError):  # a stage beside this one was quicker
                if digest.read_bytes() in recorded:
                    spent += [digest, *_finished_states(folder, digest.stem)]
        for path in spent:
            if path != self._finished:
                path.unlink(missing_ok=True)


def checkpoint_name(key: str, identity: str) -> str:
    return f"{_flat(key)}-{identity}"


def note_model(folder: Path, key: str, model: Path) -> None:
    """Keep the hash by which DVC will record a training's model, so that `tidy` can tell when it has."""
    with suppress(OSError), model.open("rb") as file:  # without it, the finished state merely stays
        digest = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False))
        write_text(folder / f"{_flat(key)}.md5", digest.hexdigest())


def _flat(key: str) -> str:
    return key.replace("/", "-")


def _finished_states(folder: Path, flat_key: str) -> list[Path]:
    return [path for path in folder.glob("*.finished") if path.stem.rpartition("-")[0] == flat_key]
