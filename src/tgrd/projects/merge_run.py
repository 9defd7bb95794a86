"""Writing a merge's project and running it with DVC."""

import os
import shlex
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tgrd.common.errors import UserError
from tgrd.common.files import read_json
from tgrd.common.progress import note
from tgrd.config import paths
from tgrd.config.params import load_params
from tgrd.merging.members import job_without_images
from tgrd.merging.planning import Plan, make_plan
from tgrd.projects.merge import Request, merge_project
from tgrd.projects.scaffold import remove_project, require_empty, write_project
from tgrd.reporting.merge_summary import closing_text, lost


@dataclass(frozen=True)
class MergeResult:
    """With `no_run`, only the plan is known: `model` is None, and `classes` is empty."""

    project: Path
    method: str
    plan: str  # as it is printed
    command: str  # finishes the merge
    compute: float  # over the first model's
    model: Path | None = None
    classes: dict[str, dict[str, Any]] = field(default_factory=dict)  # as in merge.json
    lost: list[str] = field(default_factory=list)  # classes with a real loss, worst first
    summary: str = ""  # the closing table


def run_merge(request: Request, no_run: bool) -> MergeResult:
    project, existed = request.project, request.project.exists()
    require_empty(project)
    write_project(project, *merge_project(request))
    targets = ["check", "evaluate@experts", "evaluate@carriers"] if request.data else ["join"]
    command = f"cd {shlex.quote(str(project))} && dvc repro {' '.join(targets)}"
    if request.data:
        _repro(project, ["merge_plan"], command)
    try:
        plan, text = _plan(project, has_images=bool(request.data))
    except UserError:
        remove_project(project, keep_folder=existed)
        raise
    if no_run:
        return MergeResult(project, plan.method, text, command, plan.compute)
    note(f"\n{text}\n")
    _repro(project, targets, command)
    result = read_json(project / paths.MERGE_RESULT)
    found = project / paths.MERGED, result["classes"], lost(result), closing_text(result)
    return MergeResult(project, result["method"], text, command, result["compute"], *found)


def _plan(project: Path, has_images: bool) -> tuple[Plan, str]:
    if has_images:
        return Plan.load(project / paths.MERGE_PLAN), (project / paths.MERGE_PLAN_TEXT).read_text(
            "utf-8"
        ).strip()
    params = load_params(project / "params.yaml")
    plan, seconds = make_plan(job_without_images(params), params.train, params.runtime)
    return plan, plan.text(seconds)


def _repro(project: Path, targets: list[str], command: str) -> None:
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    done = subprocess.run(
        [sys.executable, "-m", "dvc", "repro", *targets],
        cwd=project,
        env=os.environ | {"PATH": path},
        stdout=2,
    )
    if done.returncode:
        raise UserError(
            f"The merge stopped, for the reason above. Finished work is kept. Go on with:\n  {command}"
        )
