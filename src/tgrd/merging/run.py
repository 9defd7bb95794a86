"""A whole merge, from the request to the result."""

import shlex
import shutil
import sys
import time
from contextlib import redirect_stderr
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tgrd.common.files import read_json
from tgrd.config import paths
from tgrd.config.training import Runtime
from tgrd.merging.checking.summary import closing_text
from tgrd.merging.checking.verdicts import lost, not_learned
from tgrd.merging.planning.plan import Plan
from tgrd.merging.planning.timing import START_SECONDS
from tgrd.merging.project import folder
from tgrd.merging.project.display import Display
from tgrd.merging.request import Request
from tgrd.projects.scaffold import remove_project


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
    not_learned: list[str] = field(default_factory=list)  # new or improved classes with next to no AP


def run_merge(request: Request, no_run: bool = False) -> MergeResult:
    """Write the project or reopen it, plan, and unless `no_run` train, check and write the model."""
    from tgrd.merging.project.runner import Refusal, running  # only a merge waits for DVC's import

    project, existed, start = request.project, request.project.exists(), time.monotonic()
    last = "check" if request.data else "join"
    with redirect_stderr(Display(sys.stderr)) as display:
        begun = folder.holds_merge(project)
        inputs = folder.reopen(request) if begun and not request.overwrite else folder.create(request)
        try:
            with running(project, last, inputs, display) as runner:
                runner.run_until("merge_plan")
                plan = Plan.load()
                seconds, more = read_json(paths.MERGE_SECONDS)
                text = plan.text(START_SECONDS + time.monotonic() - start + seconds, more)
                command = f"cd {shlex.quote(str(project))} && dvc repro {last}"
                result = MergeResult(project, plan.method, text, command, plan.compute)
                if no_run:
                    return result
                display.say(f"{text}\n")
                runner.run_until(last)
                shutil.rmtree(Runtime().resume_dir, ignore_errors=True)
                found = read_json(paths.MERGE_RESULT)
        except Refusal:
            if not begun:
                remove_project(project, keep_folder=existed)
            raise
        finally:
            display.clear()
    result = replace(result, model=project / paths.MERGED, compute=found["compute"], classes=found["classes"])
    return replace(
        result, lost=lost(found), not_learned=not_learned(found), summary=closing_text(found, project)
    )
