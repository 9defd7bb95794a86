"""Finished runs, from a project's DVC experiments or from project folders."""

import json
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from tgrd.common.errors import UserError, did_you_mean
from tgrd.common.progress import note
from tgrd.common.text import load_json, load_yaml
from tgrd.tracking.staleness import why_stale

_PARAMS = "params.yaml"


@dataclass(frozen=True)
class Run:
    """Parameters and metrics have dotted keys, and the parameters lack the seed."""

    name: str
    seed: int
    parameters: dict[str, Any]
    metrics: dict[str, float]


def find_runs(sources: Sequence[str], summary: Path) -> list[Run]:
    """Return the runs of these sources: project folders, experiments' names or patterns, or git revisions.

    With no source: the finished experiments of the current commit. `summary` is the metrics file.
    """
    listed = [] if sources and all(map(_is_project, sources)) else _experiments(summary)
    if not sources and not listed:
        raise UserError(
            "this commit has no finished experiment. Make some with `tgrd run -S seed=0,1,2`, "
            "or name experiments or project folders."
        )
    return [run for source in sources for run in _resolve(source, listed, summary)] or listed


def _resolve(source: str, listed: list[Run], summary: Path) -> list[Run]:
    if _is_project(source):
        return [_folder(source, summary)]
    if matching := [run for run in listed if run.name == source or fnmatchcase(run.name, source)]:
        return matching
    hint = did_you_mean(source, [run.name for run in listed])
    unknown = f"{source!r} is no finished experiment, git revision or folder with a {_PARAMS}.{hint}"
    states = _show(f"--rev={source}", failure=f"{unknown} `dvc exp list -A` lists the experiments.")
    run = _from_state(source, states[-1], summary)
    if run is None:
        raise UserError(f"{source} has no {summary}. Name a run that finished.")
    if why := why_stale(summary, Path(), states[-1]["rev"]):
        raise UserError(f"{source}: its summary is of an earlier run, since {why}. Name a run that finished.")
    return [run]


def _is_project(source: str) -> bool:
    return (Path(source) / _PARAMS).is_file()


def _folder(source: str, summary: Path) -> Run:
    folder = Path(source)
    if not (folder / summary).is_file():
        raise UserError(f"{folder / summary} is missing. Run `dvc repro` in {folder}.")
    run = _run(source, load_yaml(folder / _PARAMS), load_json(folder / summary))
    now = run.parameters | {"seed": run.seed}
    lock = load_yaml(folder / "dvc.lock") if (folder / "dvc.lock").is_file() else {}
    for stage in lock.get("stages", {}).values():
        for key, value in _flatten(stage.get("params", {}).get(_PARAMS, {})).items():
            if now.get(key, value) != value:
                raise UserError(
                    f"{folder / _PARAMS}: {key} changed since the run. Run `dvc repro` in {folder}."
                )
    is_tracked = (folder / ".dvc").is_dir() and (folder / "dvc.yaml").is_file()
    if is_tracked and (why := why_stale(summary, folder)):
        raise UserError(f"{folder / summary} is of an earlier run, since {why}. Run `dvc repro` in {folder}.")
    return run


def _experiments(summary: Path) -> list[Run]:
    """Return the experiments: those with the commit's own parameters first, then the oldest."""
    commit = _show(failure="Run this in a project with a commit, or name project folders.")[-1]
    committed = _contents(commit, "params", _PARAMS) or {}
    found = []
    for experiment in commit.get("experiments") or []:
        state, name = experiment["revs"][0], experiment["name"] or experiment["revs"][0]["rev"][:7]
        status = (experiment.get("executor") or {}).get("state", "success")
        run = _from_state(name, state, summary) if status == "success" else None
        if run is None:
            note(f"{name} is left out: " + (f"it has no {summary}." if status == "success" else f"{status}."))
        elif why := why_stale(summary, Path(), state["rev"]):
            note(f"{name} is left out: its summary is of an earlier run, since {why}.")
        else:
            changed = run.parameters != _run("", committed, {}).parameters
            found.append(((changed, state["data"]["timestamp"] or "", name), run))
    return [run for _, run in sorted(found, key=lambda entry: entry[0])]


def _show(*options: str, failure: str) -> list[dict[str, Any]]:
    command = [sys.executable, "-m", "dvc", "exp", "show", "--json", *options]
    result = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace")
    states = json.loads(result.stdout) if result.returncode == 0 and result.stdout.strip() else []
    if not states:
        raise UserError(f"{failure}\nDVC said: {result.stderr.strip() or 'nothing'}")
    return states


def _from_state(name: str, state: dict[str, Any], summary: Path) -> Run | None:
    params, metrics = _contents(state, "params", _PARAMS), _contents(state, "metrics", summary.as_posix())
    return _run(name, params, metrics) if params and metrics else None


def _contents(state: dict[str, Any], kind: str, file: str) -> dict[str, Any] | None:
    files = (state.get("data") or {}).get(kind) or {}
    return next((entry.get("data") for path, entry in files.items() if Path(path) == Path(file)), None)


def _run(name: str, params: Any, summary: Any) -> Run:
    if (
        not isinstance(params, dict)
        or not isinstance(summary, dict)
        or not isinstance(params.get("seed", 0), int)
    ):
        raise UserError(f"{name}: its {_PARAMS} or its summary is not a tgrd project's. Leave it out.")
    parameters = _flatten(params)
    metrics = {key: value for key, value in _flatten(summary).items() if isinstance(value, int | float)}
    return Run(name, parameters.pop("seed", 0), parameters, metrics)


def _flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """An empty section stays, as `joint: {}` turns a control on."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        is_branch = isinstance(value, dict) and value
        flat |= _flatten(value, f"{prefix}{key}.") if is_branch else {f"{prefix}{key}": value}
    return flat
