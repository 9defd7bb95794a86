"""Running a merge's stages. DVC tells which are out of date and records them, as in `dvc repro`.

But the stages share this process, since starting Python and reading the models takes longer than most of
them. A training gets a process of its own. On a CUDA GPU so does every stage that runs a model on the data,
since this process would hold the GPU until it ends, and an exclusive GPU would refuse the next.
"""

import codecs
import importlib
import os
import re
import subprocess
import sys
import traceback
from collections.abc import Iterator
from contextlib import chdir, contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import torch

from tgrd.common.errors import UserError
from tgrd.config import paths
from tgrd.merging.planning.plan import Plan
from tgrd.merging.project.display import Display
from tgrd.merging.project.inputs import Inputs
from tgrd.merging.project.stages import STAGES
from tgrd.projects.scaffold import has_this_code
from tgrd.runtime.device import pick_device
from tgrd.tracking.in_process import project_logging_to, recording
from tgrd.tracking.project import DvcStage, stages_up_to

_KEPT_LETTERS = 200_000  # of a stage's messages: enough for an error behind the reports of eight processes
# A stage's own message, up to whatever torchrun or another process adds; and the last line of a traceback.
_OWN_ERROR = re.compile(r"^error: (.+(?:\n(?!error: |Traceback|\[|[WE]\d{4} ).+)*)", re.MULTILINE)
_EXCEPTION = re.compile(r"^(?:\[rank\d+\]: )?([\w.]+(?:Error|Exception)\b.*)", re.MULTILINE)


class Refusal(UserError):
    """The plan finds that there can be no such merge, so there is nothing to go on with."""


class Runner:
    def __init__(self, stages: list[DvcStage], inputs: Inputs, display: Display) -> None:
        self._stages, self._inputs, self._display = stages, inputs, display
        self._done, self._has_this_code = 0, has_this_code(Path())

    def run_until(self, target: str) -> None:
        """Bring the stages up to date, from where the last call stopped until this one."""
        while target not in [stage.name for stage in self._stages[: self._done]]:
            stage, self._done = self._stages[self._done], self._done + 1
            if stage.changed():
                self._display.begin(f"[{self._done}/{len(self._stages)}] {stage.desc or stage.name}")
                with recording(stage, stage.name in ("label", "merge"), is_last=stage is self._stages[-1]):
                    self._run(stage)

    def _run(self, stage: DvcStage) -> None:
        _, *command = stage.cmd.split()
        _, module, *arguments = command
        params, is_merges_own = self._inputs.params, module in ("merge", "merge_step")
        takes_gpu = is_merges_own and params.datasets and pick_device(params.runtime.device).type == "cuda"
        try:
            if takes_gpu or not self._has_this_code or (stage.name == "merge" and Plan.load().steps):
                self._run_apart(stage.name, command)
                return
            with torch.random.fork_rng(devices=[]):
                if is_merges_own:
                    STAGES[arguments[0]](self._inputs)
                else:
                    importlib.import_module(f"tgrd.stages.{module}").run(params, *arguments)
        except UserError as error:
            raise Refusal(error) if stage.name == "merge_plan" else error from None

    def _run_apart(self, name: str, command: list[str]) -> None:
        """Run the stage as DVC would, so it can use several GPUs and `dvc repro` can resume it."""
        torch.cuda.empty_cache()
        errors = ""
        settings = {"DVC_STAGE": name, "PYTHONIOENCODING": "utf-8", "PYTHONDONTWRITEBYTECODE": "1"}
        with subprocess.Popen(
            [sys.executable, *command],
            env=os.environ | settings,
            stdout=self._display.log,
            stderr=subprocess.PIPE,
        ) as child:
            output: Any = child.stderr
            try:
                for text in codecs.iterdecode(iter(output.read1, b""), "utf-8", "replace"):
                    self._display.write(text)
                    errors = (errors + text)[-_KEPT_LETTERS:]
            except BaseException:
                child.terminate()
                raise
        if child.returncode:
            raise _failure(name, child.returncode, errors.replace("\r", "\n"))


def _failure(stage: str, status: int, errors: str) -> UserError | ChildProcessError:
    """Say why a stage's process failed, from what it wrote to standard error. A crash is no user's error."""
    if own := _OWN_ERROR.search(errors):
        return UserError(own[1])
    cause = f"it ended with status {status}."
    if status == -9:
        cause = "it was killed, perhaps for lack of memory. Raise runtime.accumulate in params.yaml."
    elif exception := _EXCEPTION.search(errors):
        cause = exception[1]
    return ChildProcessError(f"The stage {stage} failed: {cause}")


@contextmanager
def running(project: Path, target: str, inputs: Inputs, display: Display) -> Iterator[Runner]:
    """Work in the project's folder, under DVC's lock and with its messages in the log."""
    with chdir(project), paths.MERGE_LOG.open("a", encoding="utf-8", errors="replace") as log:
        display.log = log
        try:
            with redirect_stdout(log), project_logging_to(log) as repo:
                yield Runner(stages_up_to(repo, [target]), inputs, display)
        except Refusal:
            raise
        except (UserError, OSError) as error:
            is_explained = isinstance(error, UserError | ChildProcessError)
            traceback.print_exception(error, limit=0 if is_explained else None, file=log)
            raise UserError(
                f"{error}\nFinished work is kept, and the same command goes on from there. "
                f"The log is {project / paths.MERGE_LOG}"
            ) from None
        finally:
            display.log = None
