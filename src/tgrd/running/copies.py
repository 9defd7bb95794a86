"""A combination's working copy of the project.

A copy has the workspace's code and dvc.lock and the combination's params.yaml. It shares the project's data,
cache, run cache and checkpoints, and is no git repository.
"""

import filecmp
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path

from dvc.repo import Repo

from tgrd.common.errors import UserError
from tgrd.common.files import read_json, write_json, write_text
from tgrd.config import paths
from tgrd.running.experiments import Snapshot, commit_experiment
from tgrd.running.stage import SAVED_AT, folder_of
from tgrd.running.sweep import Combination
from tgrd.tracking.project import DvcStage, check_out, locked_project, read_again, share_hashes

_ORIGIN = Path(".dvc/tmp/origin.json")  # the snapshot of the workspace that a copy stems from


@contextmanager
def working_copy(combination: str) -> Iterator[Repo]:
    """Work in a combination's copy, or in the workspace if no combination is named, under DVC's lock."""
    if not combination:
        with locked_project() as repo:
            yield repo
        return
    with Repo() as own:
        cache = {"dir": own.cache.local_cache_dir, "type": "reflink,hardlink,copy"}
    with (
        chdir(folder_of(combination)),
        locked_project(config={"core": {"no_scm": True}, "cache": cache}) as repo,
    ):
        share_hashes(repo, own)
        yield repo


def make_copy(combination: Combination, snapshot: Snapshot) -> None:
    """Make the combination's copy. Of an earlier one, keep the results and renew the rest."""
    folder, project = folder_of(combination.name), Path.cwd()
    is_new = not (folder / _ORIGIN).exists()
    if is_new:
        shutil.rmtree(folder, ignore_errors=True)
        (folder / ".dvc").mkdir(parents=True)
    settings = (name for name in snapshot.files if name.endswith(".dvc") or "/" not in name)
    for name in {*settings, ".dvc/config", ".dvc/config.local"} - {"params.yaml", "dvc.lock"}:
        if Path(name).exists():  # DVC needs these in order to open the copy
            _copy(Path(name), folder / name)
    write_text(folder / "params.yaml", combination.text)
    (paths.LOGS / combination.name).mkdir(parents=True, exist_ok=True)
    _link(folder / paths.LOGS, paths.LOGS / combination.name)
    if not (resume := Path(combination.params.runtime.resume_dir)).is_absolute():
        resume.mkdir(parents=True, exist_ok=True)
        _link(folder / resume, resume)
    with working_copy(combination.name) as repo:
        inputs = (path for path in _sources(repo) if path.parts[0] != "src" and (project / path).exists())
        linked = [path for path in inputs if path.is_symlink() or not path.exists()]
        for path in linked:
            _link(path, project / path)
        # The summary is never taken over: a combination that stops at a target would pass it off as its own.
        own = [*linked, Path("params.yaml"), *([paths.SUMMARY] if is_new else map(Path, _results(repo)))]
        for file in map(Path, snapshot.files):
            if not any(map(file.is_relative_to, own)):
                _copy(project / file, file)
        if is_new:
            read_again(repo)
            check_out(repo)
    write_json(folder / _ORIGIN, snapshot._asdict())


def save_experiment(combination: str) -> str:
    """Save a copy's parameters and results as an experiment of the project, and say what was done."""
    folder = folder_of(combination)
    with working_copy(combination) as repo:
        results = ["params.yaml", *_results(repo)]
    said = commit_experiment(combination, Snapshot(**read_json(folder / _ORIGIN)), folder, results)
    write_text(folder / SAVED_AT, f"{time.time()}")
    return said


def _results(repo: Repo) -> list[str]:
    """List what the stages write for git to keep."""
    return ["dvc.lock", *(os.path.relpath(out.fs_path) for out in repo.index.outs if not out.use_cache)]


def _copy(source: Path, target: Path) -> None:
    if not (target.exists() and filecmp.cmp(source, target, shallow=False)):
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, target)


def _sources(repo: Repo) -> list[Path]:
    """List the stages' inputs that no stage makes, and whose path is relative to the project."""
    stages: list[DvcStage] = repo.index.stages
    made = [Path(os.path.relpath(out.fs_path)) for stage in stages for out in stage.outs]
    deps = (dep for stage in stages for dep in stage.deps if dep.protocol == "local")
    given = {Path(os.path.relpath(dep.fs_path)) for dep in deps if not Path(dep.def_path).is_absolute()}
    for path in given:
        if path.parts[0] == "..":
            raise UserError(
                f"{path} lies outside the project, where -S cannot follow. Give its absolute path."
            )
    return [
        path
        for path in given
        if not any(path.is_relative_to(out) or out.is_relative_to(path) for out in made)
    ]


def _link(link: Path, target: Path) -> None:
    """Make a relative link, which still holds when the project is moved."""
    if not link.is_symlink():
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(os.path.relpath(target.resolve(), link.parent.resolve()), target.is_dir())
