"""Submitting stages as Slurm jobs, chained by Slurm's dependencies."""

import re
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from tgrd.common.errors import UserError
from tgrd.config.training import Runtime
from tgrd.running import logs, sbatch
from tgrd.running.squeue import SlurmJob, call, queued_jobs
from tgrd.running.stage import Stage

_ENDING_SECONDS = 120


class Queue:
    """This project's unfinished jobs, by the ids of their stages."""

    def __init__(self, jobs: Sequence[SlurmJob]) -> None:
        self._jobs = {
            sbatch.job_name(job.name): job for job in jobs if job.reason != "DependencyNeverSatisfied"
        }

    def __contains__(self, stage_id: object) -> bool:
        return sbatch.job_name(str(stage_id)) in self._jobs

    def __getitem__(self, stage_id: str) -> SlurmJob:
        return self._jobs[sbatch.job_name(stage_id)]


def settled_queue() -> Queue:
    """Return the project's jobs, at a moment when none of them is ending.

    Of a job that is ending, the queue does not say whether it succeeded, was cancelled or will be requeued.
    """
    for _ in range(_ENDING_SECONDS):
        jobs = queued_jobs()
        ending = [job.id for job in jobs if job.state == "COMPLETING"]
        if not ending:
            return Queue(jobs)
        time.sleep(1)
    raise UserError(f"Job {ending[0]} is still ending. Submit again when squeue no longer lists it.")


@dataclass(frozen=True)
class Submission:
    """The user's options for sbatch: those for every job, and those for the jobs that need no GPU."""

    runtime: Runtime
    options: Sequence[str]
    cpu_options: Sequence[str] = ()

    @property
    def is_test(self) -> bool:
        return "--test-only" in self.options

    def submit(self, stages: Sequence[Stage], queue: Queue) -> Iterator[tuple[Stage, str, bool]]:
        """Yield each stage with its job's id, and whether that job is new.

        A queued job is kept, unless a stage that it needs gets a new job, which it would not wait for.
        """
        new: set[str] = set()
        for stage in stages:
            if stage.id not in queue or new.intersection(stage.needs):
                new.add(stage.id)
        _cancel({name: queue[name] for name in sorted(new) if name in queue})
        with_gpus, ids = self._uses_gpus(), dict[str, str]()
        for stage in stages:
            if stage.id in new:
                logs.put_aside(stage.log)
                ids[stage.id] = _job_id(self._sbatch(stage, with_gpus, _dependency(stage, ids, queue)))
            else:
                ids[stage.id] = queue[stage.id].id
            yield stage, ids[stage.id], stage.id in new

    def test(self, stages: Sequence[Stage]) -> Iterator[tuple[Stage, str]]:
        """Yield what Slurm says of each stage's job under --test-only, which submits nothing."""
        with_gpus = self._uses_gpus()
        for stage in stages:
            answer = re.search(r"to start at .*", self._sbatch(stage, with_gpus, []))
            yield stage, f"would be taken, {answer[0]}" if answer else "would be taken"

    def _uses_gpus(self) -> bool:
        """With the device `auto`, stages take GPUs if the user asks for them or the cluster has any."""
        if self.runtime.device != "auto":
            return self.runtime.device == "cuda"
        return (
            sbatch.asks_for_gpus(self.options) or "gpu" in call("sinfo", "--noheader", "--format=%G").stdout
        )

    def _sbatch(self, stage: Stage, with_gpus: bool, dependency: Sequence[str]) -> str:
        """Call sbatch, and return its answer."""
        resources = sbatch.resources(stage, self.runtime, self.options, with_gpus, self.cpu_options)
        own = [f"--job-name={sbatch.job_name(stage.id)}", f"--output={stage.log}", "--open-mode=append"]
        own += ["--parsable", "--requeue", "--kill-on-invalid-dep=yes", *dependency]
        try:
            done = call("sbatch", *own, *resources, text=sbatch.script(stage))
        except UserError as error:
            cure = "Give other options after --slurm"
            if with_gpus and not stage.uses_device:
                cure = 'Give the stages that need no GPU their own options, as in --cpu-sbatch "-p cpu"'
            raise UserError(
                f"{stage.id} asked for {' '.join(resources)}, and {error}\n{cure}, and the command submits "
                "the rest. Any jobs that are listed above stay in the queue."
            ) from None
        return done.stderr if self.is_test else done.stdout


def _cancel(replaced: Mapping[str, SlurmJob]) -> None:
    for name, job in replaced.items():
        if job.state != "PENDING":
            raise UserError(
                f"{name} is running as job {job.id}, but a stage that it needs is out of date. "
                f"Wait for it, or stop it with: scancel {job.id}"
            )
    if replaced:
        call("scancel", *(job.id for job in replaced.values()))


def _dependency(stage: Stage, ids: Mapping[str, str], queue: Queue) -> list[str]:
    """`ids` has this command's jobs. A twin that an earlier command submitted is in the queue."""
    kinds = {"afterok": stage.needs, "afterany": stage.follows}
    parts = [
        ":".join([kind, *(ids.get(name) or queue[name].id for name in names)])
        for kind, names in kinds.items()
        if names
    ]
    return [f"--dependency={','.join(parts)}"] if parts else []


def _job_id(answer: str) -> str:
    """Find the id in sbatch's answer, before which some sites print a banner."""
    ids = re.findall(r"(?m)^(?:Submitted batch job )?(\d+)(?:;\S+)?\s*$", answer)
    if not ids:
        raise UserError(f"sbatch gave no job's id. See with squeue --me whether it took the job.\n{answer}")
    return ids[-1]
