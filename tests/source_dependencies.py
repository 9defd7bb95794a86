"""The source files that each stage can import, found by static analysis."""

from functools import cache
from pathlib import Path

import grimp

ROOT = Path(__file__).resolve().parents[1]


@cache
def _graph():
    return grimp.build_graph("tgrd", cache_dir=None)


def sources_under(path):
    """Python files in a file or folder, without the `__init__.py` files, which hold no code."""
    files = (ROOT / path).rglob("*.py") if (ROOT / path).is_dir() else [ROOT / path]
    return {file.relative_to(ROOT).as_posix() for file in files if file.name != "__init__.py"}


def imported_by(stage):
    modules = {f"tgrd.stages.{stage}", *_graph().find_upstream_modules(f"tgrd.stages.{stage}")}
    files = {f"src/{module.replace('.', '/')}.py" for module in modules}
    return {file for file in files if (ROOT / file).is_file()}
