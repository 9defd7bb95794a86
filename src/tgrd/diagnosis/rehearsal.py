"""Rehearsing a training: its first steps, on all GPUs at once, in processes as a run would start them."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch.distributed as dist

from tgrd.common.errors import UserError
from tgrd.config.params import Params
from tgrd.data.loading import TAPS
from tgrd.diagnosis.check import DEVICE_CURE, PROJECT_CURE, explain
from tgrd.diagnosis.stopwatch import Measured, Measurement, stopwatch
from tgrd.running.hardware import shares
from tgrd.runtime.device import pick_device
from tgrd.runtime.processes import single_world
from tgrd.stages.launch import torchrun_command

_TIMED_SECONDS = 10
_MINUTES = 20  # after which a job is taken to hang
_KILLED = -9  # the status of a process that the system ended


@dataclass(frozen=True)
class Rehearsal:
    train: Callable[[Params], object]  # it must be picklable, and train for at least `stopwatch.STEPS`
    params: Params  # with one node, and a number of processes that is not auto
    folder: Path  # to work in, where nothing is written


@dataclass(frozen=True)
class Outcome:
    """The outcome of one of the trainings that ran side by side."""

    gpus: str  # as in CUDA_VISIBLE_DEVICES; empty if the job had the machine to itself
    measurements: list[Measurement]  # one for each process
    error: str | None = None
    cure: str = DEVICE_CURE  # unless the error names its own cause, such as a damaged image

    @property
    def rate(self) -> float:
        return sum(process.rate for process in self.measurements)

    @property
    def loader_rate(self) -> float:
        return sum(process.loader_rate for process in self.measurements)

    @property
    def lacks_memory(self) -> bool:
        return self.error is not None and "out of memory" in self.error


def rehearse(rehearsal: Rehearsal, scratch: Path) -> list[Outcome]:
    """Run as many copies of the training as `tgrd run` would have going on the GPUs, or else one."""
    runtime = rehearsal.params.runtime
    has_cuda = pick_device(runtime.device).type == "cuda"
    variables = shares(None, runtime, rehearsal.params.train.batch_size) if has_cuda else [{}]
    if runtime.threads != "auto":
        variables = [own | {"OMP_NUM_THREADS": str(runtime.threads)} for own in variables]
    command, started = [*(torchrun_command(runtime) or [sys.executable]), "-m", __name__], []
    with ExitStack() as stack:
        for own in variables:
            folder = Path(tempfile.mkdtemp(dir=scratch))
            (folder / "rehearsal").write_bytes(pickle.dumps((rehearsal, _TIMED_SECONDS)))
            log = stack.enter_context((folder / "log").open("wb"))
            process = subprocess.Popen([*command, folder], env=os.environ | own, stdout=log, stderr=log)
            stack.enter_context(process)
            stack.callback(process.terminate)  # torchrun then ends its workers
            started.append((process, folder, own.get("CUDA_VISIBLE_DEVICES", "")))
        return [_outcome(*job) for job in started]


def _outcome(process: subprocess.Popen, folder: Path, gpus: str) -> Outcome:
    try:
        status = process.wait(60 * _MINUTES)
    except subprocess.TimeoutExpired:
        return Outcome(gpus, [], f"It had not finished its first steps after {_MINUTES} minutes.")
    results = [pickle.loads(file.read_bytes()) for file in sorted(folder.glob("rank*"))]
    if failures := [result for result in results if isinstance(result, Exception)]:
        # When one process fails, the others fail for want of it, and less tellingly.
        cause = max(failures, key=lambda failure: isinstance(failure, UserError))
        return Outcome(gpus, [], str(cause), PROJECT_CURE if isinstance(cause, UserError) else DEVICE_CURE)
    if status == _KILLED:
        return Outcome(
            gpus, [], "It was killed, most likely because the machine or the job ran out of memory."
        )
    if status:
        print((folder / "log").read_text(errors="replace"), file=sys.stderr)
        return Outcome(gpus, [], "It crashed. Its output is above.")
    return Outcome(gpus, results)


def _perform(folder: Path) -> int:
    """Train as one process of a job, and leave the measurement or the error in the job's folder."""
    rehearsal, seconds = pickle.loads((folder / "rehearsal").read_bytes())
    runtime = rehearsal.params.runtime.model_copy(update={"resume_dir": str(folder / "resume")})
    os.chdir(rehearsal.folder)
    result: Measurement | Exception = RuntimeError("The training ended before it could be timed.")
    try:
        TAPS.append(partial(stopwatch, world=single_world(runtime), passes=runtime.accumulate, limit=seconds))
        rehearsal.train(rehearsal.params.model_copy(update={"runtime": runtime}))
    except Measured as end:
        result = end.measurement
        if dist.is_available() and dist.is_initialized():
            dist.destroy_process_group()
    except Exception as error:  # a faulty driver can raise anything, picklable or not
        result = (UserError if isinstance(error, UserError) else RuntimeError)(explain(error))
    (folder / f"rank{os.environ.get('LOCAL_RANK', 0)}").write_bytes(pickle.dumps(result))
    return int(isinstance(result, Exception))


if __name__ == "__main__":
    sys.exit(_perform(Path(sys.argv[1])))
