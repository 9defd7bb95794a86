"""Guarding the file in which DVC lists the paths that each process reads and writes: .dvc/tmp/rwlock.

DVC documents none of the names that are used here, so the tests kill a job and drop its claims.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from dvc import rwlock
from dvc.fs import LocalFileSystem

from tgrd.common.files import atomic


def guard_claims() -> None:
    """Change how DVC keeps its claims, for the rest of this process.

    DVC keeps them by process id. On another node even `dvc status` takes this process for dead and drops
    them, and DVC here would then fail to release them, after the training.

    DVC also rewrites the file in place. A job that is killed at that moment, as Slurm does for memory, would
    leave it empty, and no other job could then start or record its stage.
    """
    for name in vars(rwlock).keys() & {"_release_read", "_release_write"}:
        setattr(rwlock, name, _tolerating_loss(getattr(rwlock, name)))
    if edit := vars(rwlock).get("_edit_rwlock"):
        rwlock._edit_rwlock = lambda folder, _, hardlink: edit(folder, _AtomicFiles(), hardlink)


def _tolerating_loss(release: Callable[..., None]) -> Callable[..., None]:
    def release_each(lock: object, process: object, paths: list[str]) -> None:
        for path in paths:
            with suppress(AssertionError):
                release(lock, process, [path])

    return release_each


class _AtomicFiles(LocalFileSystem):
    """The local files, where one that is written replaces the old one only once it is whole."""

    @contextmanager
    def open(self, path: str, mode: str = "r", **options: Any) -> Iterator[IO[Any]]:
        if mode == "w":
            with atomic(Path(path)) as scratch, scratch.open(mode, **options) as file:
                yield file
        else:
            with Path(path).open(mode, **options) as file:
                yield file
