"""Run the stages that are out of date side by side, on this machine or as Slurm jobs."""

from __future__ import annotations

import argparse
import time
from collections.abc import Collection, Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from tgrd.common.errors import UserError

if TYPE_CHECKING:
    from tgrd.config.params import Params
    from tgrd.running.graph import Stage


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("targets", nargs="*", metavar="TARGET", help="stages, as for dvc repro; default: all")
    _add_own_options(parser)
    parser.add_argument(
        "--slurm",
        nargs=argparse.REMAINDER,
        help="submit a job for each stage and return; options for sbatch follow, such as --time=1-0 --gpus=4",
    )


def _add_own_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--jobs",
        type=int,
        metavar="N",
        help="stages at once; default: one for each GPU, or as many as runtime.threads leaves cores for",
    )
    parser.add_argument("--dry-run", action="store_true", help="list what would run, and the longest chain")


def run(args: argparse.Namespace) -> None:
    from tgrd.config.params import load_params

    if args.slurm is not None:  # it takes all that follows, this command's own options too
        parser = argparse.ArgumentParser(prog="tgrd run", add_help=False, allow_abbrev=False)
        _add_own_options(parser)
        args.slurm = parser.parse_known_args(args.slurm, args)[1]
        if args.jobs is not None:
            raise UserError("Give either --jobs or --slurm: Slurm decides how many jobs run at once.")
    if args.jobs is not None and args.jobs < 1:
        raise UserError(f"--jobs must be 1 or more, not {args.jobs}.")
    if not Path("dvc.yaml").is_file():
        raise UserError("This folder has no dvc.yaml. Go to a project's folder, or make one with tgrd init.")
    (_run_here if args.slurm is None else _submit)(args, load_params())


def _run_here(args: argparse.Namespace, params: Params) -> None:
    from tgrd.common.progress import note
    from tgrd.running.graph import locked_project, out_of_date
    from tgrd.running.hardware import shares
    from tgrd.running.local import run_here

    start, own = time.monotonic(), shares(args.jobs, params.runtime, params.train.batch_size)
    with locked_project() as repo:
        stages = out_of_date(repo, params, args.targets)
    if args.dry_run or not stages:
        _list(stages)
        return
    note(f"Running {len(stages)} stages, {len(own)} at a time. Their logs are in {stages[0].log.parent}/.")
    if params.runtime.threads == "auto" and own[0] and "CUDA_VISIBLE_DEVICES" not in own[0]:
        threads = own[0]["OMP_NUM_THREADS"]
        note(
            "warning: on a CPU, the number of threads changes a model slightly, and dvc exp run would not "
            f"use this run's {threads}. To compare experiments with it, set runtime.threads to {threads}."
        )
    run_here(stages, own)
    print(f"All stages are up to date, after {timedelta(seconds=round(time.monotonic() - start))}.")


def _submit(args: argparse.Namespace, params: Params) -> None:
    from tgrd.running.graph import out_of_date
    from tgrd.running.sbatch import parse_options
    from tgrd.running.slurm import settled_queue, submit

    options = parse_options(args.slurm)
    with settled_queue() as (repo, queued):
        stages = out_of_date(repo, params, args.targets, queued)
        if args.dry_run or not stages:
            _list(stages, queued)
            return
        ids = []
        for stage, job, is_new in submit(stages, queued, params.runtime, options):
            print(f"{job:>8}  {stage.name}{'' if is_new else '  (queued already)'}", flush=True)
            ids.append(job)
    print(f"Watch with squeue --me, and in {stages[0].log.parent}/. To stop: scancel {' '.join(ids)}")


def _list(stages: Sequence[Stage], queued: Collection[str] = ()) -> None:
    from tgrd.running.graph import longest_chain

    if not stages:
        print("All stages are up to date.")
        return
    width = max(len(stage.name) for stage in stages)
    for stage in stages:
        reason = "follows a stage above" if stage.needs else "changed"
        print(f"{stage.name:{width}}  {'queued already' if stage.name in queued else reason}")
    chain, total = longest_chain(stages), sum(stage.work.total for stage in stages)
    trainings = sum(stage.work.total > 0 for stage in stages)
    print(f"\nStages: {len(stages)}. Trainings: {trainings}. DVC skips any whose inputs turn out the same.")
    share = f", with about {chain[0].chain / total:.0%} of the training" if total else ""
    print(f"The longest chain{share}:", *(stage.name for stage in chain), sep="\n  ")
