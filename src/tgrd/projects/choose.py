"""A preset fitted to the user's data and backbone weights."""

import os
from pathlib import Path
from typing import Any

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.data.dataset import Dataset
from tgrd.projects.render import change, inline, load_preset, render
from tgrd.readers.source import read_source


def preset_text(name: str, project: Path, data: Path | None, weights: Path | None, recipe: str | None) -> str:
    values = load_preset(name, recipe)
    if data is not None:
        source, splits = describe_dataset(data, project)
        values["generate"] = inline({})
        values["datasets"]["main"] = inline(source)
        _fit_classes(values, len(splits[0].classes), data)
    elif values["datasets"]["main"]["path"] is None:
        raise UserError(f"The {name} preset needs its dataset. Add --data PATH.")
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
    path: Path, project: Path, skip_bad: bool = False
) -> tuple[dict[str, Any], list[Dataset]]:
    """The dataset's entry in params.yaml, and its splits. The entry names a folder for DVC to watch."""
    splits = list(read_source(path, verify=False).splits.values())
    files = [data.path(index).absolute() for data in splits for index in {0, len(data) - 1} if len(data)]
    whole = path.absolute()
    folder = Path(os.path.commonpath([os.path.normpath(part) for part in (whole, *files)]))
    if project.resolve().is_relative_to(folder.resolve()):
        raise UserError(f"The project {project} would lie inside the dataset {folder}. Put it elsewhere.")
    entry: dict[str, Any] = {"path": as_parameter(folder, project)}
    if (inside := os.path.relpath(whole, folder)) != ".":
        entry["file"] = Path(inside).as_posix()
    if skip_bad:
        entry["skip_bad"] = True
    return entry, splits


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
