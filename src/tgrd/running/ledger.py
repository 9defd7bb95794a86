"""The record of what `tgrd run` started, from which `tgrd status` and `tgrd cancel` find it again.

A stage's state is read from Slurm, the logs and dvc.lock, not from here. One command writes it at a time.
"""

import functools
import hashlib
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

import psutil
import yaml

from tgrd.common.files import read_json, write_json, write_text
from tgrd.running.stage import SAVED_AT, SAVING, STATE, NamedStage, folder_of

_FILE = STATE / "ledger.json"
_RUNNERS = STATE / "runners"  # a file for each local `tgrd run`, which it touches while it lives
_SILENT_SECONDS = 60


@dataclass(frozen=True)
class Entry(NamedStage):
    needs: list[str]
    recorded: str  # a hash of what dvc.lock said of the stage when it was started
    job: str | None = None  # on Slurm
    runner: str | None = None  # or else the `tgrd run` that runs it; see `own_runner`
    likeness: list[str] | None = None  # its `Likeness`, if later twins can take its result


@dataclass
class Ledger:
    combinations: dict[str, list[str]] = field(default_factory=dict)  # each one's values, such as seed=1
    entries: dict[str, Entry] = field(default_factory=dict)  # by id; each comes after those that it needs

    @staticmethod
    def load() -> "Ledger":
        if not _FILE.exists():
            return Ledger()
        stored = read_json(_FILE)
        entries = (Entry(**entry) for entry in stored["stages"])
        return Ledger(stored["combinations"], {entry.id: entry for entry in entries})

    def add(self, entry: Entry) -> None:
        self.entries.pop(entry.id, None)
        self.entries[entry.id] = entry

    def save(self) -> None:
        write_json(
            _FILE, {"combinations": self.combinations, "stages": list(map(asdict, self.entries.values()))}
        )


def lock_digests(combination: str) -> dict[str, str]:
    """Hash each stage's entry in dvc.lock. There are none while DVC is in the middle of writing it."""
    try:
        text, saved = (folder_of(combination) / "dvc.lock").read_bytes(), folder_of(combination) / SAVED_AT
        stages = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))["stages"]
        stages |= {SAVING: saved.read_bytes()} if saved.exists() else {}
        return {name: hashlib.sha256(repr(entry).encode()).hexdigest()[:12] for name, entry in stages.items()}
    except (OSError, yaml.YAMLError, TypeError, KeyError, AttributeError):
        return {}


@functools.cache
def own_runner() -> str:
    """Name this process. Its time of birth tells it from a later one with the same id."""
    return f"{os.getpid()}-{round(psutil.Process().create_time())}-{socket.gethostname()}"


@contextmanager
def as_runner() -> Iterator[None]:
    """Let `is_alive` know of this process for the time of the block."""
    write_text(_RUNNERS / own_runner(), "")
    try:
        yield
    finally:
        (_RUNNERS / own_runner()).unlink(missing_ok=True)


def keep_alive() -> None:
    """Show other machines, which cannot see this process, that it lives."""
    with suppress(OSError):
        if time.time() - (path := _RUNNERS / own_runner()).stat().st_mtime > _SILENT_SECONDS / 6:
            path.touch()


def host_of(runner: str) -> str:
    return runner.split("-", 2)[2]


def process_of(runner: str) -> psutil.Process | None:
    """Return a runner's process, if it lives on this machine and works in this project."""
    pid, birth, host = runner.split("-", 2)
    with suppress(psutil.Error):
        process = psutil.Process(int(pid))
        is_it = host == socket.gethostname() and abs(process.create_time() - int(birth)) <= 2
        if is_it and Path(process.cwd()).is_relative_to(Path.cwd()):
            return process
    return None


def is_alive(runner: str) -> bool:
    try:
        silence = time.time() - (_RUNNERS / runner).stat().st_mtime
    except OSError:
        return False
    return bool(process_of(runner)) if host_of(runner) == socket.gethostname() else silence < _SILENT_SECONDS
