"""Merge trained detectors into one, using partly labelled or unlabelled images."""

import argparse
import os
import shlex
import subprocess
import sys
from pathlib import Path

from tgrd.common.errors import UserError


def _pair(text: str) -> tuple[str, str]:
    left, equals, right = text.partition("=")
    if not (left and equals and right):
        raise argparse.ArgumentTypeError(f"{text!r} needs two parts, with = between them")
    return left, right


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "models",
        type=Path,
        nargs="+",
        metavar="MODEL",
        help="the merged model has the first one's architecture",
    )
    add("--data", type=Path, nargs="+", required=True, metavar="PATH", help="datasets, or folders of images")
    add("--out", type=Path, required=True, metavar="DIR", help="a new folder for the DVC project")
    add("--alias", type=_pair, action="append", default=[], metavar="OLD=NEW", help="rename a class")
    add("--classes", nargs="+", metavar="NAME", help="keep only these classes")
    add(
        "--names",
        type=_pair,
        action="append",
        default=[],
        metavar="MODEL=FILE",
        help="its classes, one a line",
    )
    add("--epochs", type=float, help="passes over all the data; default: 20, more for small data")
    add("--image-size", type=int, metavar="PIXELS", help="default: the first model's")
    add("--batch-size", type=int, default=16, metavar="N", help="default: 16")
    add("--no-run", action="store_true", help="only write the project")


def run(args: argparse.Namespace) -> None:
    from tgrd.common.files import read_json
    from tgrd.common.text import read_text
    from tgrd.config import paths
    from tgrd.projects.merge import CARRIER, Request, merge_text
    from tgrd.projects.scaffold import require_empty, write_project
    from tgrd.reporting.before_after import before_and_after

    require_empty(args.out)
    for option in ("epochs", "image_size", "batch_size"):
        if getattr(args, option) is not None and not getattr(args, option) > 0:
            raise UserError(f"--{option.replace('_', '-')} must be more than 0.")
    names = {}
    for model, file in args.names:
        if Path(model) not in args.models:
            raise UserError(f"--names: {model} is not one of the models. Spell it as you did there.")
        names[Path(model)] = [line.strip() for line in read_text(Path(file)).splitlines() if line.strip()]
    request = Request(
        args.models,
        args.data,
        args.out,
        dict(args.alias),
        names,
        args.classes,
        args.epochs,
        args.image_size,
        args.batch_size,
    )
    write_project(args.out, merge_text(request))

    repro = ["dvc", "repro", "evaluate@experts", "evaluate@carriers"]
    again = f"cd {shlex.quote(str(args.out))} && {shlex.join(repro)}"
    if args.no_run:
        print(f"Wrote the project. Run it with:\n  {again}")
        return
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    done = subprocess.run(
        [sys.executable, "-m", *repro], cwd=args.out, env=os.environ | {"PATH": path}, stdout=2
    )
    if done.returncode:
        raise UserError(
            f"The merge stopped, for the reason above. Finished work is kept. Go on with:\n  {again}"
        )

    experts, carriers = (
        read_json(args.out / paths.EVALUATION / f"{group}.json") for group in ("experts", "carriers")
    )
    final = f"carriers/step{len(experts['models'])}/{CARRIER}"
    print(before_and_after(experts["models"], carriers["models"][final], carriers["reference"]))
    print(f"\nMerged model: {args.out / paths.model(final)}")
