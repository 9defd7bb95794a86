"""Sharing this machine's cores and GPUs among the stages that run at once."""

import itertools
import os
import subprocess

from tgrd.common.cores import CORES_VARIABLE, count_cores
from tgrd.common.errors import UserError
from tgrd.config.training import Runtime

_LISTING_SECONDS = 30  # nvidia-smi can hang for ever on a faulty driver


def visible_gpus() -> list[str]:
    """Return the GPUs' names for CUDA_VISIBLE_DEVICES, without the seconds that importing torch takes."""
    if (named := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        names = (name.strip() for name in named.split(","))
        return list(
            itertools.takewhile(lambda name: name and not name.startswith("-"), names)
        )  # as CUDA does
    try:
        listed = subprocess.run(
            ["nvidia-smi", "-L"], capture_output=True, errors="replace", timeout=_LISTING_SECONDS
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        return []
    return [str(number) for number in range(sum(line.startswith("GPU ") for line in listed.splitlines()))]


def shares(jobs: int | None, runtime: Runtime, batch_size: int) -> list[dict[str, str]]:
    """Return the environment variables that give its share to each of the stages that may run at once.

    By default there is one for each GPU. On a CPU there are as many as `runtime.threads` leaves cores for, so
    that the default never changes a result.
    """
    gpus, cores = visible_gpus() if runtime.device in ("auto", "cuda") else [], count_cores()
    processes = 1 if runtime.processes == "auto" else runtime.processes
    if jobs is None:
        on_cpu = 1 if runtime.threads == "auto" else cores // (runtime.threads * processes)
        jobs = 1 if runtime.nodes > 1 else max(1, len(gpus) // processes if gpus else on_cpu)
    if jobs == 1:
        return [{}]
    if runtime.nodes > 1:
        raise UserError(
            "With runtime.nodes over 1, each training takes every node. Use --jobs 1, or --slurm."
        )
    each = processes  # GPUs of one job; more jobs than GPUs share them
    if runtime.processes == "auto":
        each = runtime.most_sharing(batch_size, len(gpus) // jobs)
    own_cores = max(1, cores // jobs)
    threads = os.environ.get("OMP_NUM_THREADS") or str(max(1, own_cores // each))
    result = []
    for job in range(jobs):
        share = {CORES_VARIABLE: str(own_cores), "OMP_NUM_THREADS": threads}
        if gpus:
            own = dict.fromkeys(gpus[(job * each + number) % len(gpus)] for number in range(each))
            share["CUDA_VISIBLE_DEVICES"] = ",".join(own)
        result.append(share)
    return result
