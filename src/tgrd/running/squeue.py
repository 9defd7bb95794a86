"""Calling Slurm's commands, and reading what they say of this project's jobs."""

import os
import re
import shutil
import subprocess
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from tgrd.common.errors import UserError

# Inside a job, Slurm's variables describe that job. These others say how to reach the cluster.
_ABOUT_THE_CLUSTER = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT")
_OF_A_JOB = re.compile(r"SLURMD?_|SRUN_|TGRD_(PORT|SAVE)|(CUDA|ROCR)_VISIBLE_DEVICES|GPU_DEVICE_ORDINAL")


class SlurmJob(NamedTuple):
    id: str
    state: str  # Slurm's, such as PENDING
    reason: str  # why it waits, such as Priority
    name: str


def has_slurm() -> bool:
    return bool(shutil.which("sbatch"))


def queued_jobs() -> list[SlurmJob]:
    """List this user's unfinished jobs that were submitted in this project's folder."""
    jobs, here = [], Path.cwd().resolve()
    listed = call("squeue", "--me", "--all", "--noheader", "--format=%i\t%T\t%r\t%j\t%Z").stdout
    for line in listed.splitlines():
        *fields, folder = line.split("\t", 4)
        if (
            len(fields) == len(SlurmJob._fields) and Path(os.path.realpath(folder)) == here
        ):  # else a site's banner
            jobs.append(SlurmJob(*fields))
    return jobs


def final_states(ids: Collection[str]) -> dict[str, str]:
    """Return how these jobs ended, such as TIMEOUT, as far as Slurm remembers.

    Its controller forgets a job after minutes, and not every site keeps accounts.
    """
    states: dict[str, str] = {}
    for command in (
        ("squeue", "--me", "--all", "--noheader", "--states=all", "--format=%i|%T"),
        (
            "sacct",
            "--noheader",
            "--parsable2",
            "--allocations",
            "--format=JobID,State",
            "--jobs",
            ",".join(ids),
        ),
    ):
        if set(ids) - states.keys():
            with suppress(UserError, OSError):
                states = dict(re.findall(r"(?m)^(\d+)\|(\w+)", call(*command).stdout)) | states
    return states


def call(*command: str, text: str = "") -> subprocess.CompletedProcess[str]:
    done = subprocess.run(
        command, input=text, capture_output=True, text=True, errors="replace", env=_environment()
    )
    if done.returncode:
        raise UserError(f"{command[0]} failed: {done.stderr.strip() or done.stdout.strip()}")
    return done


def _environment() -> dict[str, str]:
    """Leave out the user's SQUEUE_STATES and the like, which would hide jobs, and any outer job's variables.

    A job that is submitted from another would inherit these, and they would stop its srun.
    """

    def is_kept(name: str) -> bool:
        is_outer = "SLURM_JOB_ID" in os.environ and _OF_A_JOB.match(name) and name not in _ABOUT_THE_CLUSTER
        return not (is_outer or name.startswith(("SQUEUE_", "SCANCEL_")))

    return {name: value for name, value in os.environ.items() if is_kept(name)}
