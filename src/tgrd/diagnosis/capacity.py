"""Whether this machine is large and fast enough: what rehearsals measure, and the cures."""

import io
import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import chdir, redirect_stderr
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean

from tgrd.common.errors import UserError
from tgrd.common.files import read_json
from tgrd.common.progress import note
from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.config.training import Runtime
from tgrd.data import shared_memory
from tgrd.diagnosis import merges, pipeline
from tgrd.diagnosis.check import PROJECT_CURE, Check, explain
from tgrd.diagnosis.rehearsal import Outcome, Rehearsal, rehearse
from tgrd.runtime.device import pick_device
from tgrd.runtime.processes import count_processes
from tgrd.stages.stage_runtime import runtime_for

_SAMPLE_SIDES = {"cuda": 640, "mps": 640, "cpu": 96}
_MOST_CPU_FLOPS = 1e12  # of a step that is rehearsed on a CPU, which takes about a minute for so many
_TIGHT = 0.85  # of a device's memory; CUDA itself and the gaps between tensors need the rest
_MOST_WAITING = 0.25  # of the time, before the loader is worth a warning
_LOADER_CURE = (
    "For the loader, give each GPU more cores (on Slurm, --cpus-per-task), raise runtime.workers, or copy "
    "the images to a local disk."
)


class Speed:
    """The mean of the jobs that ran side by side."""

    def __init__(self, jobs: Sequence[Outcome]) -> None:
        self.rate = fmean(job.rate for job in jobs)  # images a second of a job's network
        self.loader_rate = fmean(job.loader_rate for job in jobs)  # and of its loaders
        self.is_read_ahead = jobs[0].measurements[0].workers > 0  # false: the network waits for the images
        self.jobs = len(jobs)

    def seconds(self, images: int, flops_ratio: float = 1.0) -> float:
        """Return the time for a training whose images each take this share of the measured one's work."""
        network, loader = images * flops_ratio / self.rate, images / self.loader_rate
        return max(network, loader) if self.is_read_ahead else network + loader


def check_pipeline(params: Params, scratch: Path) -> Iterator[Check]:
    """Rehearse the largest training of the project in this folder, and work out the hours of them all."""
    note("Reading the project's data, to rehearse its largest training.")
    try:
        with redirect_stderr(io.StringIO()):
            pipeline.read_data(params, scratch)
            trainings = pipeline.list_trainings(params, scratch)
    except (UserError, OSError) as error:
        yield Check("Project", explain(error), PROJECT_CURE)
        return
    if not trainings:
        return
    largest = max(trainings, key=lambda training: training.step_flops)
    name, settings, runtime = " ".join(largest.command), largest.settings, params.runtime
    if pick_device(runtime.device).type == "cpu" and largest.step_flops > _MOST_CPU_FLOPS:
        finding = f"{name} is not rehearsed, since each of its steps would take minutes on a CPU"
        yield Check("Training", finding, "Run tgrd doctor again on a machine with a GPU.", is_fatal=False)
        return
    # With several nodes, this machine takes only its share of each batch.
    own = settings.model_copy(update={"batch_size": math.ceil(settings.batch_size / runtime.nodes)})
    processes = 1 if runtime.processes == "auto" else runtime.processes  # `tgrd run` has a stage on each GPU
    if runtime.nodes > 1:
        processes = count_processes(runtime, settings.batch_size)
    train = partial(pipeline.train, replace(largest, settings=own), scratch)
    subject = f"{name}, on {own.batch_size} images of up to {_size(settings.image_size)} px"
    rehearsal = Rehearsal(train, _with_runtime(params, nodes=1, processes=processes), Path.cwd())
    if speed := (yield from _measure("Training", subject, rehearsal, own.batch_size, scratch)):
        seconds = sum(speed.seconds(each.images, each.flops / largest.flops) for each in trainings)
        finding = (
            f"about {_duration(seconds / runtime.nodes)} for the {len(trainings)} trainings, one at a time"
        )
        if speed.jobs > 1:
            finding += f", or at best {_duration(seconds / speed.jobs)} with {speed.jobs} side by side"
        yield Check("Run time", f"{finding}. Labelling and scoring come on top.")


def check_merge(params: Params, scratch: Path) -> Iterator[Check]:
    """Rehearse the first training of the merge in this folder, and work out the hours of its plan."""
    if not paths.MERGE_PLAN.is_file():
        cure = "Repeat the merge's command with --no-run, and then tgrd doctor."
        yield Check("Merge", "it is not rehearsed, since it has no plan yet", cure, is_fatal=False)
        return
    plan = read_json(paths.MERGE_PLAN)
    if not plan["steps"]:
        yield Check("Merge", "it trains nothing")
        return
    subject = f"this {plan['method']}, on {params.train.batch_size} images of {max(plan['image_size'])} px"
    if speed := (yield from _measure_merge(subject, params, Path.cwd(), scratch)):
        certain, more = (
            speed.seconds(plan[key] * params.train.batch_size) for key in ("steps", "more_steps")
        )
        finding = f"about {_duration(certain)} for its {plan['steps']:,} steps"
        finding += f", and {_duration(more)} more if it needs larger branches" if more else ""
        yield Check("Run time", f"{finding}. Labelling and checking come on top.")


def check_sample_merge(runtime: Runtime, precision: str, scratch: Path) -> Iterator[Check]:
    """Rehearse a graft onto an untrained model."""
    side = _SAMPLE_SIDES[pick_device(runtime.device).type]
    with redirect_stderr(io.StringIO()):
        params, model = merges.write_sample(scratch / "sample", side)
    train = params.train.model_copy(update={"precision": precision})
    params = params.model_copy(
        update={"runtime": runtime.model_copy(update={"compile": False}), "train": train}
    )
    subject = f"a sample graft onto {model}, on {train.batch_size} images of {side} px"
    yield from _measure_merge(subject, params, scratch / "sample/project", scratch)


def _measure_merge(
    subject: str, params: Params, folder: Path, scratch: Path
) -> Generator[Check, None, Speed | None]:
    params = _with_runtime(params, nodes=1)
    with chdir(folder), redirect_stderr(io.StringIO()):
        processes = count_processes(runtime_for(params, "merge", "train"))
    rehearsal = Rehearsal(merges.train, _with_runtime(params, processes=processes), folder)
    return (yield from _measure("Merge", subject, rehearsal, params.train.batch_size, scratch))


def _with_runtime(params: Params, **keys: object) -> Params:
    return params.model_copy(update={"runtime": params.runtime.model_copy(update=keys)})


def _measure(
    name: str, subject: str, rehearsal: Rehearsal, batch_size: int, scratch: Path
) -> Generator[Check, None, Speed | None]:
    """Rehearse, and yield the checks. Return the speed, unless the training failed."""
    note(f"Rehearsing {subject}.")
    runtime = rehearsal.params.runtime
    share = batch_size // count_processes(runtime)
    more_passes = [count for count in range(2 * runtime.accumulate, share + 1) if share % count == 0]
    for passes in (runtime.accumulate, *more_passes):
        if passes in more_passes:
            note(f"It ran out of memory. Trying runtime.accumulate: {passes}.")
        params = _with_runtime(rehearsal.params, accumulate=passes)
        jobs = rehearse(replace(rehearsal, params=params), scratch)
        if not any(job.lacks_memory for job in jobs):
            break
    else:
        cure = "For memory, lower train.image_size, choose a smaller model, or use a larger GPU."
        yield Check(name, f"{subject}, runs out of memory even in the smallest passes", cure)
        return None
    if failed := [job for job in jobs if job.error]:
        yield from (Check(_place(name, job), str(job.error), job.cure) for job in failed)
        return None
    if passes == runtime.accumulate:
        yield Check(name, subject)
    else:
        cure = (
            f"For memory, set runtime.accumulate to {passes} in params.yaml. The batch size stays as it is."
        )
        yield Check(name, f"{subject}, runs out of memory. It fits in {passes} passes, as follows", cure)
    yield from (_memory_and_rate(job) for job in jobs)
    speed = Speed(jobs)
    yield _loader(speed)
    yield from _shared_memory(jobs)
    return speed


def _memory_and_rate(job: Outcome) -> Check:
    fullest = max(job.measurements, key=lambda process: process.peak_bytes / process.total_bytes)
    finding = f"a peak of {_bytes(fullest.peak_bytes)} of {_bytes(fullest.total_bytes)}, and "
    finding += f"{job.rate:,.1f} images a second"
    is_tight = fullest.peak_bytes > _TIGHT * fullest.total_bytes
    cure = "Memory is nearly full, so a crowded image may stop the run. Double runtime.accumulate."
    return Check(f"  GPU {job.gpus}" if job.gpus else "  Device", finding, cure if is_tight else None, False)


def _loader(speed: Speed) -> Check:
    finding = f"{speed.loader_rate:,.1f} images a second"
    waiting = 1 - 1 / (speed.rate * speed.seconds(1))
    if speed.loader_rate >= speed.rate and speed.is_read_ahead:
        return Check("  Loader", f"{finding}, so it keeps up")
    finding += f", so the network waits for {waiting:.0%} of the time"
    return Check("  Loader", finding, _LOADER_CURE if waiting > _MOST_WAITING else None, is_fatal=False)


def _shared_memory(jobs: Sequence[Outcome]) -> Iterator[Check]:
    processes = [process for job in jobs for process in job.measurements]
    workers, free = sum(process.workers for process in processes), shared_memory.free_bytes()
    if workers and free is not None:
        needed = shared_memory.needed_bytes(max(process.batch_bytes for process in processes), workers)
        finding = f"{_bytes(free)} is free, and the loader's workers want {_bytes(needed)}"
        yield Check("  Shared memory", finding, shared_memory.CURE if free < needed else None, is_fatal=False)


def _place(name: str, job: Outcome) -> str:
    return f"{name}, GPU {job.gpus}" if job.gpus else name


def _size(image_size: tuple[int, int]) -> str:
    return f"{min(image_size)} × {max(image_size)}"


def _bytes(count: int) -> str:
    return f"{count / 2**30:.1f} GiB" if count >= 2**30 else f"{count / 2**20:.0f} MiB"


def _duration(seconds: float) -> str:
    if seconds >= 2 * 3600:
        return f"{seconds / 3600:,.0f} hours"
    return f"{seconds / 60:.0f} minutes" if seconds >= 120 else f"{seconds:.0f} seconds"
