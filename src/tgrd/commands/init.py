"""Write a new git and DVC project from a preset."""

import argparse
import shlex
from pathlib import Path

from tgrd.commands.preset_options import PRESETS, add_source_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a new or empty folder")
    parser.add_argument("--preset", choices=PRESETS, default="demo", help="default: demo")
    add_source_options(parser)


def run(args: argparse.Namespace) -> None:
    from tgrd.projects.choose import preset_text
    from tgrd.projects.scaffold import require_empty, write_project

    require_empty(args.folder)
    text = preset_text(args.preset, args.folder, args.data, args.weights, args.recipe, args.skip_bad)
    write_project(args.folder, text)
    print(f"Wrote a project with the {args.preset} preset. Run it with:")
    print(f"  cd {shlex.quote(str(args.folder))} && dvc repro")
