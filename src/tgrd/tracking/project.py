"""Opening a DVC project, and holding its lock no longer than need be.

DVC documents few of the names that are used here, so tests/tracking has a test of each use.
"""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import networkx
from dvc.exceptions import CheckoutError, DvcException
from dvc.lock import make_lock
from dvc.repo import Repo, lock_repo
from dvc.repo.experiments.refs import CELERY_STASH
from dvc.repo.reproduce import collect_stages, get_active_graph, plan_repro

from tgrd.common.errors import UserError

DvcStage = Any  # DVC's own description of a stage, with `addressing`, `cmd`, `deps` and `outs`


@contextmanager
def locked_project(folder: Path = Path(), config: dict[str, Any] | None = None) -> Iterator[Repo]:
    """Open a project once its lock is free. No other DVC command starts or ends a stage within the block.

    `config` changes some of the settings in .dvc/config. DVC's errors become errors for the user.
    """
    with project_at(folder, config=config, _wait_for_lock=True) as repo, lock_repo(repo):
        yield repo


@contextmanager
def project_at(folder: Path, revision: str | None = None, **options: Any) -> Iterator[Repo]:
    """Open a project, or one of its git revisions, with these options of `Repo`. This takes no lock."""
    try:
        with Repo(str(folder), rev=revision, **options) as repo:
            yield repo
    except DvcException as error:
        raise UserError(f"DVC says: {error}" + (f": {error.__cause__}" if error.__cause__ else "")) from None


@contextmanager
def lock_beside(repo: Repo, name: str) -> Iterator[None]:
    """Wait for a further lock in .dvc/tmp, which is of the kind that the project's file system needs."""
    is_hard = repo.config["core"].get("hardlink_lock", False)
    with make_lock(str(Path(repo.tmp_dir, name)), repo.tmp_dir, hardlink_lock=is_hard, wait=True):
        yield


@contextmanager
def unlocked(repo: Repo) -> Iterator[None]:
    """Let other commands have the lock for the time of the block."""
    repo.lock.unlock()
    try:
        yield
    finally:
        repo.lock.lock()


def share_hashes(repo: Repo, owner: Repo) -> None:
    """Look up files' hashes in another project's database, which knows files by their paths."""
    repo.state.hashes = owner.state.hashes


def hash_ahead(repo: Repo, stages: Iterable[DvcStage]) -> None:
    """Hash the stages' files without the lock, so that DVC need only look their hashes up under it.

    DVC keeps hashes on each machine. On a new one a dataset takes minutes, and jobs need the lock.
    """
    files = {entry.fs_path: entry for stage in stages for entry in (*stage.deps, *stage.outs)}
    with unlocked(repo):
        for entry in files.values():
            with suppress(OSError, DvcException):  # such as a file that is yet to be made
                entry.get_hash()


def read_again(repo: Repo) -> None:
    """Forget dvc.yaml and dvc.lock, which another command may have changed while the lock was free."""
    repo._reset()


def stage_graph(repo: Repo) -> networkx.DiGraph:
    """Return the stages, with an edge from each to every stage that it needs."""
    return get_active_graph(repo.index.graph)


def stages_up_to(repo: Repo, targets: Sequence[str]) -> list[DvcStage]:
    """List the stages that `dvc repro TARGETS` would look at, each after those that it needs."""
    return plan_repro(stage_graph(repo), collect_stages(repo, targets or ["dvc.yaml"]))


def check_out(repo: Repo) -> None:
    """Take from the cache each output that dvc.lock records. Say nothing of those that it lacks."""
    with _silence(), suppress(CheckoutError):
        repo.checkout(force=True, allow_missing=True)


@contextmanager
def _silence() -> Iterator[None]:
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


def is_restorable(stage: DvcStage) -> bool:
    """Tell whether DVC keeps this stage's result in its run cache."""
    kept = (out.is_in_repo and not out.persist and (out.use_cache or out.is_decorated) for out in stage.outs)
    return bool(stage.cmd and stage.deps and stage.outs) and all(kept) and not stage.always_changed


def restore(stage: DvcStage) -> bool:
    """Take the result of a stage that is out of date from the run cache, and tell whether it was there."""
    if not (is_restorable(stage) and has_run_cache(stage.repo)):
        return False
    stage.remove_outs()
    try:
        with _silence():
            stage.repo.stage_cache.restore(stage)
            stage.save()
            stage.dump(update_pipeline=False)
    except (OSError, DvcException):  # such as an input that is missing
        return False
    return True


def has_run_cache(repo: Repo) -> bool:
    return Path(repo.stage_cache.cache_dir).exists()


def has_queued_experiments(repo: Repo) -> bool:
    """Tell whether `dvc exp run --queue` has left experiments that no worker has taken."""
    return not repo.config["core"].get("no_scm") and bool(repo.scm.get_ref(CELERY_STASH))
