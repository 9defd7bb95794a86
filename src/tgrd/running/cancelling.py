"""Ending what `tgrd run` started in this project, and nothing else."""

import socket
from contextlib import suppress

import psutil

from tgrd.common.errors import UserError
from tgrd.running.ledger import Ledger, host_of, is_alive, process_of
from tgrd.running.squeue import call, has_slurm, queued_jobs

_STOPPING_SECONDS = 30


def cancel(ledger: Ledger) -> list[str]:
    """End the project's Slurm jobs and local runs, and return a sentence for each kind that was ended."""
    entries, said = ledger.entries.values(), []
    own = {entry.job for entry in entries if entry.job}
    if jobs := [job.id for job in queued_jobs() if job.id in own] if own and has_slurm() else []:
        call("scancel", *reversed(jobs))
        said.append(f"Cancelled {len(jobs)} Slurm job{'s' * (len(jobs) > 1)}.")
    runners = [runner for runner in {entry.runner for entry in entries} if runner and is_alive(runner)]
    for process in filter(None, map(process_of, runners)):
        with suppress(psutil.NoSuchProcess):
            stages = process.children()
            process.terminate()
            psutil.wait_procs(stages, _STOPPING_SECONDS)
        said.append(f"Stopped `tgrd run`, process {process.pid}.")
    if elsewhere := [host_of(runner) for runner in runners if host_of(runner) != socket.gethostname()]:
        raise UserError(
            " ".join([*said, f"A `tgrd run` goes on on {elsewhere[0]}. Run `tgrd cancel` there."])
        )
    return said
