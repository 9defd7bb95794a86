"""Merge trained detectors into one, with or without images."""

import argparse
from pathlib import Path

from tgrd.commands.preset_options import add_pairs, add_skip_bad


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "models",
        type=Path,
        nargs="+",
        metavar="MODEL",
        help="Model files, Hugging Face folders or hf:OWNER/NAME. List first the one that you most want to "
        "keep.",
    )
    add(
        "--data",
        type=Path,
        nargs="+",
        metavar="PATH",
        help="Datasets or folders of images. Each may be labelled for some classes only, or not at all.",
    )
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="A new folder, or the folder of an earlier merge, to resume it.",
    )
    add(
        "--method",
        metavar="NAME",
        help="join keeps every network, graft adds a branch to the first, and distil trains one network. "
        "The default, auto, chooses by the classes that the images show.",
    )
    add(
        "--compute",
        type=float,
        metavar="RATIO",
        help="The most FLOPs that the result may cost, as a multiple of the first model's.",
    )
    add(
        "--background",
        type=Path,
        nargs="+",
        metavar="PATH",
        help="Folders of photos that show none of the added classes. They prevent false alarms.",
    )
    add(
        "--improve",
        nargs="+",
        metavar="NAME",
        help="Learn these classes from their labels, although a model knows them.",
    )
    add(
        "--student", type=Path, metavar="FILE", help="Distil into this network, and not into the first model."
    )
    add_pairs(parser, "--alias", "OLD=NEW", "Rename a class in every model and dataset. You can repeat it.")
    add("--classes", nargs="+", metavar="NAME", help="Keep only these classes.")
    add_pairs(
        parser,
        "--names",
        "MODEL=FILE",
        "Take this model's class names from a file that has one on each line, or from a data.yaml.",
    )
    add(
        "--exclusive",
        nargs="*",
        action="append",
        default=[],
        metavar="NAME",
        help="These classes never share a box. With no name, that holds for all classes. You can repeat it.",
    )
    add(
        "--epochs",
        type=float,
        help="The passes over the data. The default is 14 to 20, and more for a small dataset.",
    )
    add(
        "--image-size",
        type=int,
        metavar="PIXELS",
        help="Run every model with this longer side. By default each keeps its own size.",
    )
    add("--batch-size", type=int, metavar="N", help="The images in a training step. The default is 16.")
    add("--device", help="One of cpu, cuda and mps. The default is the best one here.")
    add(
        "--seed",
        type=int,
        metavar="N",
        help="The seed of the training, by default 0. It does not change the validation images.",
    )
    add(
        "--overwrite",
        action="store_true",
        help="Start again in a folder that an earlier merge wrote, and discard its results and settings.",
    )
    add_skip_bad(parser)
    add("--no-run", action="store_true", help="Write the project and print the plan, but train nothing.")


def run(args: argparse.Namespace) -> None:
    from tgrd.api import merge

    # An option that was left out gets the function's default.
    options = {name: value for name, value in vars(args).items() if name != "run" and value is not None}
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
