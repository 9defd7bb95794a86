"""Submitting stages as Slurm jobs, chained by Slurm's dependencies. The queue is the only record of them."""

import os
import shutil
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from dvc.repo import Repo

from tgrd.common.errors import UserError
from tgrd.config.training import Runtime
from tgrd.running import sbatch
from tgrd.running.graph import Stage, locked_project

_ENDING_SECONDS = 120


class Job(NamedTuple):
    id: str
    state: str  # Slurm's, such as PENDING


@contextmanager
def settled_queue() -> Iterator[tuple[Repo, dict[str, Job]]]:
    """Yield the locked project and its jobs, at a moment when none of them is ending.

    Without the lock, two submissions at once would both find the queue empty. Of a job that is ending, the
    queue does not say whether it succeeded, was cancelled or will be requeued.
    """
    for _ in range(_ENDING_SECONDS):
        with locked_project() as repo:
            queued = _queued_jobs()
            ending = [job.id for job in queued.values() if job.state == "COMPLETING"]
            if not ending:
                yield repo, queued
                return
        time.sleep(1)
    raise UserError(f"Job {ending[0]} is still ending. Submit again when squeue no longer lists it.")


def _queued_jobs() -> dict[str, Job]:
    """This user's unfinished jobs in this project, by their stages' names."""
    if not shutil.which("sbatch"):
        raise UserError("--slurm needs Slurm's sbatch on PATH. On this machine alone, use --jobs.")
    jobs, here = {}, Path.cwd().resolve()
    for line in _call("squeue", "--me", "--all", "--noheader", "--format=%i\t%T\t%r\t%j\t%Z").splitlines():
        number, state, reason, name, folder = line.split("\t", 4)
        if reason != "DependencyNeverSatisfied" and Path(os.path.realpath(folder)) == here:
            jobs[name] = Job(number, state)
    return jobs


def submit(
    stages: Sequence[Stage], queued: Mapping[str, Job], runtime: Runtime, options: Sequence[str]
) -> Iterator[tuple[Stage, str, bool]]:
    """Yield each stage with its job's id, and whether that job is new.

    A queued job is kept, unless a stage that it needs gets a new job, which it would not wait for.
    """
    new: set[str] = set()
    for stage in stages:
        if stage.name not in queued or new.intersection(stage.needs):
            new.add(stage.name)
    replaced = {name: job for name, job in queued.items() if name in new}
    for name, job in replaced.items():
        if job.state != "PENDING":
            raise UserError(
                f"{name} is running as job {job.id}, but a stage that it needs is out of date. "
                f"Wait for it, or stop it with: scancel {job.id}"
            )
    if replaced:
        _call("scancel", *(job.id for job in replaced.values()))
    with_gpus, ids = _uses_gpus(runtime, options), dict[str, str]()
    for stage in stages:
        if stage.name in new:
            after = [ids[name] for name in stage.needs]
            ids[stage.name] = _sbatch(stage, after, sbatch.resources(stage, runtime, options, with_gpus))
        else:
            ids[stage.name] = queued[stage.name].id
        yield stage, ids[stage.name], stage.name in new


def _uses_gpus(runtime: Runtime, options: Sequence[str]) -> bool:
    """With the device `auto`, stages take GPUs if the user asks for them or the cluster has any."""
    if runtime.device != "auto":
        return runtime.device == "cuda"
    return sbatch.asks_for_gpus(options) or "gpu" in _call("sinfo", "--noheader", "--format=%G")


def _sbatch(stage: Stage, after: Sequence[str], resources: Sequence[str]) -> str:
    stage.log.parent.mkdir(exist_ok=True)
    stage.log.write_bytes(b"")  # a requeued job adds to it
    options = [
        "--parsable",
        f"--job-name={stage.name}",
        f"--output={stage.log}",
        "--open-mode=append",
        "--requeue",
        "--kill-on-invalid-dep=yes",
        *([f"--dependency=afterok:{':'.join(after)}"] if after else []),
    ]
    try:
        return _call("sbatch", *options, *resources, text=sbatch.script(stage)).strip().partition(";")[0]
    except UserError as error:
        raise UserError(
            f"{stage.name} asked for {' '.join(resources)}, and {error}\nThe jobs listed above stay in the "
            "queue. Give other options after --slurm, and the command submits the rest."
        ) from None


def _call(*command: str, text: str = "") -> str:
    # The user's SQUEUE_STATES and the like would hide jobs.
    variables = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    done = subprocess.run(
        command, input=text, capture_output=True, text=True, errors="replace", env=variables
    )
    if done.returncode:
        raise UserError(f"{command[0]} failed: {done.stderr.strip()}")
    return done.stdout
