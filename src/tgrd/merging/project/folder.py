"""The folder of a merge: writing it, and bringing it in line with a command that is repeated."""

import json
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from tgrd.common.errors import UserError, listed
from tgrd.common.files import read_json, write_text
from tgrd.common.progress import note
from tgrd.config import paths
from tgrd.config.params import Params, load_params, parse_params
from tgrd.config.training import Runtime
from tgrd.merging.project.inputs import Inputs
from tgrd.merging.project.params import merge_params
from tgrd.merging.project.pipeline import pipeline_text
from tgrd.merging.request import Request
from tgrd.projects.render import change, inline, load_commented, render
from tgrd.projects.scaffold import has_this_code, require_empty, write_project

_PARAMS = Path("params.yaml")
_UNEDITED = paths.REPORTS / "merge_params.yaml"  # params.yaml as the last command gave it
_RESULTS = (paths.MERGED, paths.MERGED_FOR_ULTRALYTICS, paths.MERGE_RESULT, paths.MERGE_PAGE)


def holds_merge(folder: Path) -> bool:
    return (folder / paths.MERGE_REQUEST).is_file()


def create(request: Request) -> Inputs:
    """Write the project, over any earlier merge. Every file and name is checked before the first write."""
    project, is_again = request.project, holds_merge(request.project)
    if not is_again:
        if request.overwrite and project.is_dir() and any(project.iterdir()):
            raise UserError(
                f"--overwrite is only for a folder that a merge wrote, and {project} is none. Name a new one."
            )
        require_empty(project)
    results = [(project / name).resolve() for name in _RESULTS]
    if own := [path for path in request.files if path.resolve() in results]:
        raise UserError(f"{own[0]} is a model of this merge, and would be overwritten. Give another --out.")
    values, read = merge_params(request)
    text, inputs = render(values), Inputs(parse_params(values), read)
    files = {
        Path("README.md"): Path(__file__).with_name("readme.txt").read_text(encoding="utf-8"),
        paths.PIPELINE: pipeline_text(inputs),
        **_records(request, text),
    }
    (_write_over if is_again else write_project)(project, text, files)
    return inputs


def reopen(request: Request) -> Inputs:
    """Go on with the merge in the request's folder. Whatever has changed, DVC redoes what depends on it.

    Only the keys that a changed option, model or dataset sets anew are written to params.yaml. So the user's
    own edits of it stay.
    """
    project, begun = request.project, {"seed": 0} | read_json(request.project / paths.MERGE_REQUEST)
    other = [key for key, value in request.record().items() if begun.get(key) != value]
    options = [key if key == "models" else f"--{key.replace('_', '-')}" for key in other]
    if "models" in other:
        raise _refusal(project, ["models"])
    params, values = load_params(project / _PARAMS), load_commented(project / _PARAMS)
    text = render(merge_params(request)[0])
    asked, keys = yaml.safe_load(text), list[str]()
    if (project / _UNEDITED).is_file() and has_this_code(project):
        unedited = yaml.safe_load((project / _UNEDITED).read_bytes()) | {"runtime": asked["runtime"]}
        keys = _carry_over(unedited, asked, values)
    elif changes := options or _with_other_classes(params, parse_params(asked)):
        raise _refusal(project, changes)  # its own code may not understand what this release would write
    if is_moved := request.device not in ("auto", params.runtime.device):
        change(values, {"runtime": {"device": request.device}})
    files = {_PARAMS: render(values)} if keys or is_moved else {}
    inputs = Inputs(parse_params(yaml.safe_load(files[_PARAMS])) if files else params)
    if keys or options:
        note(f"Changed since the last run: {listed(options or keys)}. What depends on that is done again.")
        files |= {paths.PIPELINE: pipeline_text(inputs), **_records(request, text)}
    for path, content in files.items():
        write_text(project / path, content)
    return inputs


def _records(request: Request, params: str) -> dict[Path, str]:
    """Return the files from which the next command tells what has changed."""
    return {_UNEDITED: params, paths.MERGE_REQUEST: json.dumps(request.record(), indent=1) + "\n"}


def _carry_over(old: Mapping[str, Any], new: Mapping[str, Any], values: Any) -> list[str]:
    """Make each change from `old` to `new` in `values` too, and return the keys that changed."""
    changed = [key for key in old if key not in new]
    for key in changed:
        values.pop(key, None)
    for key, value in new.items():
        if all(isinstance(section.get(key), Mapping) for section in (old, new, values)):
            changed += [f"{key}.{inner}" for inner in _carry_over(old[key], value, values[key])]
        elif key not in old or old[key] != value:
            values[key] = inline(value)
            changed.append(key)
    for key in [key for key in new if key in values] if new.keys() - old.keys() else ():
        values.move_to_end(key)  # the order of the models counts
    return changed


def _with_other_classes(begun: Params, asked: Params) -> list[str]:
    """Name the models and the labels that now hold other classes than when the merge began."""
    old, new = ({name: entry.classes for name, entry in params.experts.items()} for params in (begun, asked))
    names = [f"classes of {name}" for name in old | new if old.get(name) != new.get(name)]
    labelled = {name: entry.labelled for name, entry in begun.datasets.items()}
    return names + [
        f"labels in {name}" for name, entry in asked.datasets.items() if labelled.get(name) != entry.labelled
    ]


def _refusal(project: Path, changes: list[str]) -> UserError:
    return UserError(
        f"{project} holds a merge with other {listed(changes)}. Name a new folder, or add --overwrite to "
        f"start again in this one. To go on with that merge, {project / paths.MERGE_REQUEST} has its options."
    )


def _write_over(project: Path, params: str, files: Mapping[Path, str]) -> None:
    """Replace an earlier merge's code and settings, and drop its work. The user's own files stay."""
    with tempfile.TemporaryDirectory() as scratch:
        write_project(Path(scratch), params, files)
        for name in (*_RESULTS, "dvc.lock"):
            (project / name).unlink(missing_ok=True)
        for name in ("src/tgrd", ".dvc/cache/runs", Runtime().resume_dir):
            shutil.rmtree(project / name, ignore_errors=True)
        shutil.copytree(Path(scratch, "src"), project / "src", dirs_exist_ok=True)
    for path, text in {_PARAMS: params, **files}.items():
        write_text(project / path, text)
