"""Writing a new git and DVC project."""

import filecmp
import os
import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path

from tgrd.common.errors import UserError
from tgrd.common.files import write_text
from tgrd.readers.archive import SCRATCH_PREFIX

_PACKAGE = Path(__file__).parents[1]
# Path in a project -> file in projects/template. The repository has the same files, and a test compares them.
TEMPLATES = {
    "dvc.yaml": "pipeline.yaml",  # DVC would take a second dvc.yaml for a pipeline
    "src/stage.py": "stage.txt",
    ".gitignore": "gitignore.txt",
    ".gitattributes": "gitattributes.txt",
    ".dvcignore": "dvcignore.txt",
    ".dvc/config": "dvc_config.txt",
    ".dvc/.gitignore": "dvc_gitignore.txt",
    "models/pretrained/none": "none.txt",
    "models/pretrained/hub": "hub.txt",
}


def template(name: str) -> Path:
    return _PACKAGE / "projects/template" / {**TEMPLATES, "README.md": "readme.txt"}[name]


def has_this_code(folder: Path) -> bool:
    """Tell whether the project's copy of the package is the one that is running."""
    names = [path.relative_to(_PACKAGE) for path in _PACKAGE.rglob("*.py")]
    return len(filecmp.cmpfiles(_PACKAGE, folder / "src/tgrd", names, shallow=False)[0]) == len(names)


def require_empty(folder: Path) -> None:
    real = Path(os.path.realpath(folder))  # `new/../data` exists only once `new` has been made
    if real.exists() and (not real.is_dir() or not all(map(_is_unpacked_zip, real.iterdir()))):
        raise UserError(f"{folder} exists and is not an empty folder. Name a new one.")
    if not shutil.which("git"):
        raise UserError("DVC experiments need git, which is not on PATH. Install it.")


def _is_unpacked_zip(path: Path) -> bool:
    """`describe_dataset` keeps one in the project while the command runs."""
    return path.name.startswith(SCRATCH_PREFIX) and path.suffix == ".tmp"


def write_project(folder: Path, params: str, files: Mapping[Path, str] | None = None) -> None:
    """The project gets its own copy of the code: DVC tracks it, and upgrading tgrd invalidates no run.

    `files` are written beside the usual ones, or in their place.
    """
    require_empty(folder)
    existed = folder.exists()
    try:
        shutil.copytree(
            _PACKAGE,
            folder / "src/tgrd",
            ignore=shutil.ignore_patterns("__pycache__"),
            copy_function=shutil.copyfile,
        )
        texts = {Path(name): template(name).read_text(encoding="utf-8") for name in (*TEMPLATES, "README.md")}
        for path, text in {**texts, Path("params.yaml"): params, **(files or {})}.items():
            write_text(folder / path, text)
        _commit(folder)
    except BaseException:
        remove_project(folder, keep_folder=existed)
        raise


def remove_project(folder: Path, keep_folder: bool) -> None:
    """Remove a project that was just written, and so holds nothing of the user's."""
    shutil.rmtree(folder, ignore_errors=True)
    if keep_folder:
        folder.mkdir(exist_ok=True)


def _commit(folder: Path) -> None:
    """`dvc exp` needs a first commit, also where git has no identity."""
    environment = {
        name: value for name, value in os.environ.items() if name not in ("GIT_DIR", "GIT_WORK_TREE")
    }

    def git(*arguments: str, check: bool = True) -> bool:
        done = subprocess.run(
            ["git", *arguments],
            cwd=folder,
            env=environment,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
        )
        if check and done.returncode:
            raise UserError(f"git failed in {folder}: {done.stderr.strip()}")
        return done.returncode == 0

    git("init", "--quiet")
    git("add", "--all")
    has_identity = git("config", "user.email", check=False) and git("config", "user.name", check=False)
    identity = [] if has_identity else ["-c", "user.name=tgrd", "-c", "user.email=tgrd@localhost"]
    git(*identity, "commit", "--quiet", "--message", "Start a TGRD project")
