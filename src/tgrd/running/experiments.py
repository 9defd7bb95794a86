"""Saving a combination as a DVC experiment: a commit under refs/exps, as `dvc exp run` makes it."""

import functools
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from tgrd.common.errors import UserError
from tgrd.config import paths

_NAMELESS = {"user.name": "tgrd", "user.email": "tgrd@localhost"}


class Snapshot(NamedTuple):
    """The workspace when `tgrd run` was called."""

    commit: str
    tree: str  # that commit's files, with the edits that were not committed
    files: list[str]  # those that lie in the project


def take_snapshot() -> Snapshot:
    """Record the files that git tracks, as they are now, with any new code and reports."""
    try:
        commit = _git("rev-parse", "--verify", "HEAD")
    except UserError:
        raise UserError(
            "An experiment belongs to a git commit, and this project has none. Commit it."
        ) from None
    new = _git(
        "ls-files", "-z", "--others", "--exclude-standard", "--", "src", "reports", "dvc.lock", "*.dvc"
    )
    files = list(filter(os.path.isfile, (_git("ls-files", "-z") + new).split("\0")))
    with _index_of(commit) as git:
        git("add", "--update", ".")
        git("update-index", "--add", "-z", "--stdin", text="".join(f"{name}\0" for name in files))
        return Snapshot(commit, git("write-tree"), files)


def commit_experiment(name: str, snapshot: Snapshot, folder: Path, results: Sequence[str]) -> str:
    """Commit the snapshot with these files of a working copy in place of its own, and say what was done.

    An earlier experiment of this name keeps its figures, under another name if need be.
    """
    tree, start = _tree(snapshot, folder, results), snapshot.commit
    reference = f"refs/exps/{start[:2]}/{start[2:]}/{name}"
    said = f"Saved the experiment {name}."
    if earlier := _git("for-each-ref", "--format=%(objectname)", reference):
        old, new = (_git("ls-tree", state, "--", paths.SUMMARY.as_posix()) for state in (earlier, tree))
        if tree == _git("rev-parse", f"{earlier}^{{tree}}") or (old and not new):
            return f"The experiment {name} is saved already."
        if old and old != new:
            _git("update-ref", f"{reference}_was-{earlier[:6]}", earlier)
            said += f" An earlier one of that name had other results, and is now {name}_was-{earlier[:6]}."
    missing = {key: value for key, value in _NAMELESS.items() if not _git("config", "--default=", key)}
    identity = [word for key, value in missing.items() for word in ("-c", f"{key}={value}")]
    _git(
        "update-ref", reference, _git(*identity, "commit-tree", tree, "-p", start, "-m", f"tgrd run: {name}")
    )
    return said


def _tree(snapshot: Snapshot, folder: Path, results: Sequence[str]) -> str:
    """Write the experiment's tree. It lacks any result that the copy lacks."""
    found = [folder / name for name in results]
    files = [file for path in found for file in (path, *path.rglob("*")) if file.is_file()]
    blobs = _git("hash-object", "-w", "--no-filters", "--", *map(str, files)).split()
    prefix = _git("rev-parse", "--show-prefix")  # if the project is a folder in its repository
    entries = (
        f"100644 {blob}\t{prefix}{file.relative_to(folder).as_posix()}\0"
        for blob, file in zip(blobs, files, strict=True)
    )
    with _index_of(snapshot.tree) as git:
        git("--literal-pathspecs", "rm", "-rfq", "--cached", "--ignore-unmatch", "--", *results)
        git("update-index", "-z", "--index-info", text="".join(entries))
        return git("write-tree")


@contextmanager
def _index_of(tree: str) -> Iterator[Callable[..., str]]:
    """Yield a function that calls git with an index of its own, so that the user's stays as it is."""
    with tempfile.TemporaryDirectory() as scratch:
        git = functools.partial(_git, index=Path(scratch, "index"))
        git("read-tree", tree)
        yield git


def _git(*arguments: str, text: str = "", index: Path | None = None) -> str:
    variables = os.environ | ({"GIT_INDEX_FILE": str(index)} if index else {})
    done = subprocess.run(["git", *arguments], input=os.fsencode(text), capture_output=True, env=variables)
    if done.returncode:
        raise UserError(f"git failed: {done.stderr.decode(errors='replace').strip()}")
    return os.fsdecode(done.stdout).rstrip("\n")
