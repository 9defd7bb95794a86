"""A combination's working copy of the project, and saving it as a DVC experiment.

A copy has the workspace's code and dvc.lock and the combination's params.yaml. It shares the project's cache,
run cache and checkpoints, and is no git repository.
"""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path

from dvc.repo import Repo

from tgrd.common.errors import UserError
from tgrd.common.files import read_json, write_json, write_text
from tgrd.config import paths
from tgrd.running.stage import folder_of
from tgrd.running.sweep import Combination
from tgrd.tracking.project import DvcStage, check_out, locked_project, share_hashes

_ORIGIN = Path(".dvc/tmp/origin.json")  # the commit that a copy stems from, and the files that it was given
_NAMELESS = {"user.name": "tgrd", "user.email": "tgrd@localhost"}


@contextmanager
def working_copy(combination: str) -> Iterator[Repo]:
    """Work in a combination's copy, or in the workspace if no combination is named, under DVC's lock."""
    project = Path.cwd()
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
        share_hashes(repo, project)
        yield repo


def make_copy(combination: Combination) -> None:
    """Make the combination's copy, or keep the one that an earlier run of the same command left."""
    folder, project = folder_of(combination.name), Path.cwd()
    is_new, commit = not (folder / _ORIGIN).exists(), _commit()
    files = _copy_files(folder) if is_new else read_json(folder / _ORIGIN)["files"]
    write_text(folder / "params.yaml", combination.text)  # the same name may come with another `runtime`
    (paths.LOGS / combination.name).mkdir(parents=True, exist_ok=True)
    _link(folder / paths.LOGS, paths.LOGS / combination.name)
    if not (resume := Path(combination.params.runtime.resume_dir)).is_absolute():
        resume.mkdir(parents=True, exist_ok=True)
        _link(folder / resume, resume)
    if is_new:
        with working_copy(combination.name) as repo:
            for source in _sources(repo):
                if (project / source).exists() and not source.exists():
                    _link(source, project / source)
            check_out(repo)
    write_json(folder / _ORIGIN, {"commit": commit, "files": files})


def _copy_files(folder: Path) -> list[str]:
    """Copy the files that git tracks, as they are now, with new code and reports. Return their names."""
    shutil.rmtree(folder, ignore_errors=True)
    new = _git(
        "ls-files", "-z", "--others", "--exclude-standard", "--", "src", "reports", "dvc.lock", "*.dvc"
    )
    names = [name for name in (_git("ls-files", "-z") + new).split("\0") if Path(name).is_file()]
    for name in {*names, *filter(os.path.isfile, [".dvc/config.local"])}:
        if (
            Path(name) != paths.SUMMARY
        ):  # a combination that stops at a target must not pass it off as its own
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(name, folder / name)
    (folder / ".dvc").mkdir(exist_ok=True)
    return names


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


def save_experiment(combination: str) -> str:
    """Commit a copy as `dvc exp run` would have, under refs/exps of the project, and say what was done."""
    folder, prefix = folder_of(combination), _git("rev-parse", "--show-prefix").rstrip("\n")
    origin = read_json(folder / _ORIGIN)
    with working_copy(combination) as repo:
        results = [os.path.relpath(out.fs_path) for out in repo.index.outs if not out.use_cache]
        names = [name for name in (*origin["files"], "dvc.lock", *results) if Path(name).exists()]
    tree = _tree(folder, names, origin["commit"], prefix)
    reference = f"refs/exps/{origin['commit'][:2]}/{origin['commit'][2:]}/{combination}"
    earlier = _git("for-each-ref", "--format=%(objectname:short) %(tree)", reference).split()
    if tree in earlier:
        return f"The experiment {combination} is up to date."
    missing = {
        key: value for key, value in _NAMELESS.items() if not _git("config", "--default=", key).strip()
    }
    identity = [word for key, value in missing.items() for word in ("-c", f"{key}={value}")]
    commit = _git(*identity, "commit-tree", tree, "-p", origin["commit"], "-m", f"tgrd run: {combination}")
    _git("update-ref", reference, commit.strip())
    return f"Saved the experiment {combination}" + (f", in place of commit {earlier[0]}." if earlier else ".")


def _tree(folder: Path, names: list[str], commit: str, prefix: str) -> str:
    """Write a git tree of these files. Around a project in a subfolder, the rest is `commit`'s."""
    repository = ["--git-dir", _git("rev-parse", "--absolute-git-dir").rstrip("\n"), "--work-tree", "."]
    with tempfile.TemporaryDirectory() as scratch, chdir(folder):

        def git(*arguments: str, text: str = "") -> str:
            return _git(*repository, *arguments, text=text, index=Path(scratch, "index")).strip()

        from_input = ["--pathspec-from-file=-", "--pathspec-file-nul"]
        git("--literal-pathspecs", "add", "--force", *from_input, text="\0".join(names))
        if prefix:
            own = git("write-tree")
            git("read-tree", commit)
            git("--literal-pathspecs", "rm", "-rfq", "--cached", "--ignore-unmatch", prefix)
            git("read-tree", f"--prefix={prefix}", own)
        return git("write-tree")


def _commit() -> str:
    try:
        return _git("rev-parse", "--verify", "HEAD").strip()
    except UserError:
        raise UserError(
            "An experiment belongs to a git commit, and this project has none. Commit it."
        ) from None


def _git(*arguments: str, text: str = "", index: Path | None = None) -> str:
    variables = os.environ | ({"GIT_INDEX_FILE": str(index)} if index else {})
    done = subprocess.run(["git", *arguments], input=os.fsencode(text), capture_output=True, env=variables)
    if done.returncode:
        raise UserError(f"git failed: {done.stderr.decode(errors='replace').strip()}")
    return os.fsdecode(done.stdout)
