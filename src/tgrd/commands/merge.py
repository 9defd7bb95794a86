"""Merge trained detectors into one: with no images, or with partly labelled or unlabelled ones."""

import argparse
from pathlib import Path

from tgrd.commands.preset_options import add_skip_bad


def _pair(text: str) -> tuple[str, str]:
    left, equals, right = text.partition("=")
    if not (left and equals and right):
        raise argparse.ArgumentTypeError(f"{text!r} needs two parts, with = between them")
    return left, right


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "models", type=Path, nargs="+", metavar="MODEL", help="a file, a Hugging Face folder or hf:OWNER/NAME"
    )
    add("--data", type=Path, nargs="+", default=[], metavar="PATH", help="datasets, or folders of images")
    add("--out", type=Path, required=True, metavar="DIR", help="a new folder, or one to go on with")
    add(
        "--method", default="auto", metavar="NAME", help="join, graft or distil; default: auto, by the images"
    )
    add(
        "--compute",
        type=float,
        metavar="RATIO",
        help="the most that the result may cost, over the first model",
    )
    add(
        "--background",
        type=Path,
        nargs="+",
        metavar="PATH",
        help="folders of photos with none of the added classes, against false alarms",
    )
    add(
        "--improve", nargs="+", default=[], metavar="NAME", help="learn these known classes from their labels"
    )
    add("--student", type=Path, metavar="FILE", help="the network to distil into; default: the first model")
    add("--alias", type=_pair, action="append", default=[], metavar="OLD=NEW", help="rename a class")
    add("--classes", nargs="+", metavar="NAME", help="keep only these classes")
    add(
        "--names",
        type=_pair,
        action="append",
        default=[],
        metavar="MODEL=FILE",
        help="its class names: one a line, or a data.yaml",
    )
    add(
        "--exclusive",
        nargs="*",
        action="append",
        default=[],
        metavar="NAME",
        help="classes that never share a box; with no name, all",
    )
    add("--epochs", type=float, help="passes over all the data; default: about 20, more for small data")
    add("--image-size", type=int, metavar="PIXELS", help="for every model; default: each one's own")
    add("--batch-size", type=int, default=argparse.SUPPRESS, metavar="N", help="default: 16")
    add("--device", default="auto", help="cpu, cuda or mps; default: auto")
    add(
        "--seed",
        type=int,
        default=0,
        metavar="N",
        help="the seed of the training; the validation images are the same for every seed; default: 0",
    )
    add(
        "--overwrite",
        action="store_true",
        help="start again in a folder that an earlier merge wrote, and discard its results and settings",
    )
    add_skip_bad(parser)
    add("--no-run", action="store_true", help="write the project and print the plan, but train nothing")


def run(args: argparse.Namespace) -> None:
    from tgrd.api import merge

    options = {name: value for name, value in vars(args).items() if name != "run"}
    options |= {"alias": dict(args.alias), "names": dict(args.names)}
    options["exclusive"] = "all" if [] in args.exclusive else args.exclusive
    result = merge(**options)
    if args.no_run:
        print(f"{result.plan}\n\nWrote the project. Run it without --no-run, or with:\n  {result.command}")
    else:
        print(f"{result.summary}\n\nReport: {result.project / 'merge.html'}")
        if (for_ultralytics := result.project / "merged.pt").exists():
            print(f"For Ultralytics: {for_ultralytics}")
        print(f"Merged model: {result.model}")
