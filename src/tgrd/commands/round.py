"""Start a new project whose experts are this project's reciprocal detectors."""

import argparse
import shlex
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="A new or empty folder.")
    parser.add_argument(
        "--carrier", metavar="NAME", help="The carrier whose results to take. The default is the first."
    )


def run(args: argparse.Namespace) -> None:
    from tgrd.projects.next_round import next_round_text
    from tgrd.projects.scaffold import write_project

    write_project(args.folder, next_round_text(args.folder, args.carrier))
    print(f"Wrote the next round. Run it with:\n  cd {shlex.quote(str(args.folder))} && dvc repro")
