"""The options that `init` and `use` share."""

import argparse
from pathlib import Path

PRESETS = ("smoke", "demo", "asl", "uno", "coco")


def add_source_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data", type=Path, metavar="PATH", help="a COCO, YOLO or VOC dataset")
    parser.add_argument(
        "--weights", type=Path, metavar="FILE", help="backbone weights, instead of a download"
    )
    parser.add_argument(
        "--recipe",
        choices=("paper", "recommended"),
        help="default: paper for coco and smoke, else recommended",
    )
