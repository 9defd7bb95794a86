"""`tgrd run` from end to end: planning, recording in the ledger, and starting the stages."""

import shutil
import time
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from functools import cache
from pathlib import Path

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.config import paths
from tgrd.running import logs
from tgrd.running.copies import make_copy, save_experiment
from tgrd.running.dry_run import describe
from tgrd.running.experiments import take_snapshot
from tgrd.running.hardware import shares
from tgrd.running.ledger import Entry, Ledger, as_runner, lock_digests, own_runner
from tgrd.running.local import run_here
from tgrd.running.planning import Run, hashed_project, plan
from tgrd.running.slurm import Submission, settled_queue
from tgrd.running.squeue import queued_jobs
from tgrd.running.stage import Likeness, Stage, folder_of
from tgrd.running.states import read_states
from tgrd.running.weights import fetch_weights
from tgrd.tracking.project import has_queued_experiments, lock_beside, project_at


def run_locally(run: Run, jobs: int | None, is_dry: bool) -> None:
    runtime = run.params.runtime
    start, own = time.monotonic(), shares(jobs, runtime, run.params.train.batch_size)
    with ExitStack() as stack:
        with _prepared(run, is_dry):
            under_way = _under_way()
            stages = plan(run, under_way=under_way)
            if is_dry:
                print(describe(run, stages))
                return
            _refuse_twins(stages, under_way)
            ledger = _ledger_for(run, stages, on_slurm=False)
            stack.enter_context(as_runner())
            digests = cache(lock_digests)
            for stage in stages:
                logs.put_aside(stage.log)
                ledger.add(_entry(stage, digests(stage.combination)))
            ledger.save()
        if not stages:
            print(_up_to_date(run))
            return
        note(f"Running {len(stages)} stages, {len(own)} at a time. Their logs are in {paths.LOGS}/.")
        if runtime.threads == "auto" and own[0] and "CUDA_VISIBLE_DEVICES" not in own[0]:
            threads = own[0]["OMP_NUM_THREADS"]
            note(
                "warning: on a CPU, the number of threads changes a model slightly, and dvc exp run would "
                f"not use this run's {threads}. To compare experiments with it, set runtime.threads to "
                f"{threads}."
            )
        run_here(stages, own)
    print(_up_to_date(run, f", after {timedelta(seconds=round(time.monotonic() - start))}"))


def run_on_slurm(run: Run, submission: Submission, is_dry: bool) -> None:
    with _prepared(run, is_dry or submission.is_test):
        if queued_jobs():  # hashing can take minutes, after which Slurm would have forgotten some of these
            with hashed_project(run, run.combinations[0].name if run.combinations else ""):
                pass
        queue = settled_queue()
        under_way = _under_way()
        stages = plan(run, queue, under_way)
        if is_dry:
            print(describe(run, stages, queue))
            return
        if submission.is_test:
            for stage, answer in submission.test(stages):
                print(f"{stage.id} {answer}", flush=True)
            return
        _refuse_twins(stages, {name for name in under_way if name not in queue})
        fetch_weights(run, [stage for stage in stages if stage.id not in queue])
        ledger, digests = _ledger_for(run, stages, on_slurm=True), cache(lock_digests)
        ledger.save()
        for stage, job, is_new in submission.submit(stages, queue):
            ledger.add(_entry(stage, digests(stage.combination), job))
            ledger.save()  # after each job, since the connection to a cluster may drop
            print(f"{job:>8}  {stage.id}{'' if is_new else '  (queued already)'}", flush=True)
    print("Watch with `tgrd status`, and stop with `tgrd cancel`." if stages else _up_to_date(run))


@contextmanager
def _prepared(run: Run, is_dry: bool) -> Iterator[None]:
    """Make a working copy for each combination, of which a dry run leaves none behind.

    One `tgrd run` is in this block at a time, or two would both find that nothing is under way.
    """
    with project_at(Path()) as repo, lock_beside(repo, "tgrd.lock"), ExitStack() as stack:
        if has_queued_experiments(repo):
            note(
                "warning: `tgrd run` does not run the experiments that wait in DVC's queue. Start those with "
                "`dvc exp run --run-all`, or give their -S options to `tgrd run`."
            )
        snapshot = cache(take_snapshot)
        for combination in run.combinations:
            if is_dry and not folder_of(combination.name).exists():
                stack.callback(_remove_copy, combination.name)
            make_copy(combination, snapshot())
        yield


def _ledger_for(run: Run, stages: Sequence[Stage], on_slurm: bool) -> Ledger:
    """Return the ledger without what this run supersedes. Refuse to start what is under way already."""
    ledger = Ledger.load()
    states = read_states(ledger)
    for state in (states[stage.id] for stage in stages if stage.id in states):
        if state.is_active and not (on_slurm and state.entry.job):  # Slurm's own jobs are kept, not doubled
            raise UserError(
                f"{state.entry.id} is {state.word} already. See `tgrd status`, or end it with `tgrd cancel`."
            )
    own = {combination.name: list(combination.overrides) for combination in run.combinations}
    busy = {state.entry.combination for state in states.values() if state.is_active}
    failed = {state.entry.combination for state in states.values() if state.word == "failed"}
    unmended = {name for name in failed if ledger.combinations.get(name) not in own.values()}
    dropped = ledger.combinations.keys() - own.keys() - busy - unmended if own else set()
    for name in dropped:
        _remove_copy(name)
        del ledger.combinations[name]
    ledger.combinations |= own
    planned = set() if run.targets else own.keys() or {""}  # a stage of these that is not run again is gone
    for name, state in states.items():
        is_gone = state.entry.combination in planned and state.word in ("failed", "cancelled")
        if is_gone or state.entry.combination in dropped:
            del ledger.entries[name]
    for name in own.keys() - {stage.combination for stage in stages}:  # nothing is left to do but this
        note(save_experiment(name))
    return ledger


def _entry(stage: Stage, digests: Mapping[str, str], job: str | None = None) -> Entry:
    """Describe a stage for the ledger, with its Slurm job or else as this process's own."""
    return Entry(
        name=stage.name,
        combination=stage.combination,
        needs=list(stage.needs),
        recorded=digests.get(stage.name, ""),
        job=job,
        runner=None if job else own_runner(),
        likeness=list(stage.likeness) if stage.likeness and not stage.is_shared else None,
    )


def _under_way() -> dict[str, Likeness]:
    """Return the stages that earlier commands have yet to finish, and whose results a twin could take."""
    entries = (state.entry for state in read_states(Ledger.load()).values() if state.is_active)
    return {entry.id: Likeness(*entry.likeness) for entry in entries if entry.likeness}


def _refuse_twins(stages: Sequence[Stage], others: Container[str]) -> None:
    """Refuse to wait for these stages of other commands. Only one Slurm job can wait for another."""
    own = {stage.id for stage in stages}
    for stage in stages:
        if twins := [name for name in stage.needs + stage.follows if name in others and name not in own]:
            raise UserError(
                f"{stage.id} would repeat the work of {twins[0]}, which is under way. Wait for that, or stop "
                "it with `tgrd cancel` and give all the values to one `tgrd run -S`."
            )


def _remove_copy(combination: str) -> None:
    """Nothing is lost with a copy: its models are in the project's cache, and its logs in logs/."""
    shutil.rmtree(folder_of(combination), ignore_errors=True)
    with suppress(OSError):
        (paths.LOGS / combination).rmdir()


def _up_to_date(run: Run, after: str = "") -> str:
    if not run.combinations:
        return f"All stages are up to date{after}."
    names = "".join(f"\n  {combination.name}" for combination in run.combinations)
    return f"These experiments are up to date{after}:{names}\nCompare them with `tgrd compare`."
