"""Run the stages that are out of date side by side, on this machine or as Slurm jobs."""

import argparse
import shlex
import signal
from pathlib import Path

from tgrd.common.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "targets",
        nargs="*",
        metavar="TARGET",
        help="The stages to stop at, as for dvc repro. By default every stage runs.",
    )
    _add_own_options(parser)
    parser.add_argument(
        "--slurm",
        nargs=argparse.REMAINDER,
        metavar="SBATCH_OPTION",
        help="Submit a job for each stage, and return. Options for sbatch follow, such as --time=1-0 "
        "--gpus=4.",
    )


def _add_own_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-S",
        "--set-param",
        action="append",
        default=[],
        metavar="KEY=VALUE[,VALUE...]",
        help="Run every combination of these values of params.yaml, and save each as a DVC experiment. You "
        "can repeat it.",
    )
    parser.add_argument(
        "--jobs",
        type=int,
        metavar="N",
        help="How many stages run at once. The default is one for each GPU. On a CPU it is the cores divided "
        "by runtime.threads, or 1 if that is auto.",
    )
    parser.add_argument(
        "--cpu-sbatch",
        metavar='"OPTIONS"',
        help='With --slurm, the options for the stages that need no GPU, such as "--partition=cpu".',
    )
    parser.add_argument("--dry-run", action="store_true", help="List what would run, and estimate its cost.")


def run(args: argparse.Namespace) -> None:
    from tgrd.config.params import load_params
    from tgrd.running.planning import Run
    from tgrd.running.sbatch import parse_options
    from tgrd.running.slurm import Submission
    from tgrd.running.squeue import has_slurm
    from tgrd.running.starting import run_locally, run_on_slurm
    from tgrd.running.sweep import read_sweep

    _check_options(args)
    require_project()
    combinations = read_sweep(args.set_param) if args.set_param else []
    asked = Run(args.targets, combinations[0].params if combinations else load_params(), combinations)
    usual = signal.signal(signal.SIGTERM, signal.default_int_handler)  # `tgrd cancel` is then like Ctrl-C
    try:
        if args.slurm is None:
            run_locally(asked, args.jobs, args.dry_run)
            return
        options = parse_options(args.slurm), parse_options(_words(args.cpu_sbatch or ""))
        if not has_slurm():
            raise UserError("--slurm needs Slurm's sbatch on PATH. On this machine alone, use --jobs.")
        run_on_slurm(asked, Submission(asked.params.runtime, *options), args.dry_run)
    finally:
        signal.signal(signal.SIGTERM, usual)


def require_project() -> None:
    if not Path("dvc.yaml").is_file():
        raise UserError("There is no dvc.yaml here. Go to a project's top folder, or make one: tgrd init DIR")


def _check_options(args: argparse.Namespace) -> None:
    if args.slurm is not None:  # it takes all that follows, this command's own options too
        parser = argparse.ArgumentParser(prog="tgrd run", add_help=False, allow_abbrev=False)
        _add_own_options(parser)
        args.slurm = parser.parse_known_args(args.slurm, args)[1]
        if args.jobs is not None:
            raise UserError("Give either --jobs or --slurm: Slurm decides how many jobs run at once.")
    elif args.cpu_sbatch is not None:
        raise UserError("--cpu-sbatch is for Slurm's jobs. Add --slurm, or leave it out.")
    if args.jobs is not None and args.jobs < 1:
        raise UserError(f"--jobs must be 1 or more, not {args.jobs}.")


def _words(options: str) -> list[str]:
    try:
        return shlex.split(options)
    except ValueError as error:
        raise UserError(f"--cpu-sbatch {options!r} cannot be read: {error}.") from None
