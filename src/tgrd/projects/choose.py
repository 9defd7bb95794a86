"""A preset fitted to the user's data and backbone weights."""

import atexit
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.data.dataset import Dataset
from tgrd.projects.render import change, inline, load_preset, render
from tgrd.projects.scope import narrow_params
from tgrd.readers.archive import is_zip, unpacked
from tgrd.readers.source import read_source


def preset_text(
    name: str,
    project: Path,
    data: Path | None,
    weights: Path | None,
    recipe: str | None,
    skip_bad: bool = False,
    scope: str = "all",
) -> str:
    values = load_preset(name, recipe)
    narrow_params(values, scope)
    if data is not None:
        source, splits = describe_dataset(data, project, skip_bad, keep_images=False)
        values["generate"] = inline({})
        values["datasets"]["main"] = inline(source)
        _fit_classes(values, len(splits[0].classes), data)
    elif values["datasets"]["main"]["path"] is None:
        raise UserError(f"The {name} preset needs its dataset. Add --data PATH.")
    elif skip_bad:
        raise UserError("--skip-bad is for a dataset of your own. Add --data PATH, or leave it out.")
    if weights is not None:
        if not weights.is_file():
            raise UserError(f"--weights: there is no file {weights}.")
        every = {"*": {"weights": as_parameter(weights, project)}}
        change(values, {"experts": every, "carriers": every})
    return render(values)


def as_parameter(path: Path, project: Path) -> str:
    """Absolute, so that DVC's temporary copies of the project find it, unless it is inside the project."""
    path, project = path.resolve(), project.resolve()
    if "${" in str(path):
        raise UserError(f"DVC would read the ${{ in {path} as a parameter. Rename the folder.")
    return (path.relative_to(project) if path.is_relative_to(project) else path).as_posix()


def describe_dataset(
    path: Path, project: Path, skip_bad: bool = False, keep_images: bool = True
) -> tuple[dict[str, Any], list[Dataset]]:
    """Return a dataset's entry in params.yaml, which names a folder or zip for DVC to watch, and its splits.

    With `keep_images`, a zip's images lie in a hidden folder of the project until the process ends.
    """
    with ExitStack() as stack:
        readable = stack.enter_context(unpacked(path, project))
        source = read_source(readable, verify=skip_bad, skip_bad=skip_bad)
        splits = list(source.splits.values())
        entry: dict[str, Any] = (
            {"path": as_parameter(path, project)} if is_zip(path) else _entry(path, splits, project)
        )
        skipped = [f"skipped: {file}: {reason}" for file, reason in source.skipped.items()]
        for line in [*(f"warning: {warning}" for warning in source.warnings), *skipped]:
            note(line.replace(str(readable), str(path)))
        if keep_images and is_zip(path):
            atexit.register(stack.pop_all().close)
    return entry | ({"skip_bad": True} if skip_bad else {}), splits


def _entry(path: Path, splits: list[Dataset], project: Path) -> dict[str, Any]:
    files = [data.path(index).absolute() for data in splits for index in {0, len(data) - 1} if len(data)]
    whole = path.absolute()
    folder = Path(os.path.commonpath([os.path.normpath(part) for part in (whole, *files)]))
    if project.resolve().is_relative_to(folder.resolve()):
        raise UserError(f"The project {project} would lie inside the dataset {folder}. Put it elsewhere.")
    entry = {"path": as_parameter(folder, project)}
    if (inside := os.path.relpath(whole, folder)) != ".":
        entry["file"] = Path(inside).as_posix()
    return entry


def _fit_classes(values: Any, count: int, data: Path) -> None:
    """Keep the preset's proportions on data with another number of classes."""
    experts = values["experts"]
    specific = sum(expert["classes"] for expert in experts.values())
    expected = values["partition"]["shared"] + specific
    if count == expected:
        return
    if count < 2:
        raise UserError(f"{data} has {count} classes, and a society needs at least two to divide.")
    for name in list(experts)[count - 1 :]:
        del experts[name]
    each = max(1, count * specific // expected // len(experts))
    shared = count - each * len(experts)
    change(values, {"experts": {"*": {"classes": each}}, "partition": {"shared": shared}})
    note(
        f"The data has {count} classes, not the preset's {expected}: {shared} are shared, "
        f"and each of {len(experts)} experts gets {each} more. Change that in params.yaml."
    )
