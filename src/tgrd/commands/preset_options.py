"""The options that `init`, `use` and other commands that read data share."""

import argparse
from pathlib import Path

PRESETS = ("smoke", "demo", "asl", "uno", "coco")


def add_skip_bad(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--skip-bad",
        action="store_true",
        help="Leave out the images whose file or labels are faulty, and list them.",
    )


def add_pairs(parser: argparse.ArgumentParser, option: str, form: str, meaning: str) -> None:
    """Add an option that can be repeated, and whose value has two parts, as in the `form` OLD=NEW."""

    def pair(text: str) -> tuple[str, str]:
        left, _, right = text.partition("=")
        if not (left and right):
            raise argparse.ArgumentTypeError(f"{text!r} needs two parts, with = between them: {form}")
        return left, right

    parser.add_argument(option, type=pair, action="append", default=[], metavar=form, help=meaning)


def add_source_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data", type=Path, metavar="PATH", help="Your dataset's folder, zip or label file.")
    add_skip_bad(parser)
    parser.add_argument(
        "--weights",
        type=Path,
        metavar="FILE",
        help="A file of weights for the backbone, in place of a download.",
    )
    parser.add_argument(
        "--recipe",
        choices=("paper", "recommended"),
        help="Follow the paper, or use our settings for short trainings. The default is paper for coco and "
        "smoke, and otherwise recommended.",
    )
    parser.add_argument(
        "--scope",
        choices=("claim", "paper", "all"),
        default="all",
        help="How much to train. claim has the experts, one carrier and its avg_fpn control. paper has all "
        "that the paper's three tables need. all, the default, adds the joint and together controls.",
    )
