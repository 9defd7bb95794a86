"""Write a new git and DVC project that runs the paper's method."""

import argparse
import shlex
from pathlib import Path

from tgrd.commands.preset_options import PRESETS, add_source_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="A new or empty folder.")
    parser.add_argument(
        "--preset", choices=PRESETS, default="demo", help="The settings to start from. The default is demo."
    )
    add_source_options(parser)


def run(args: argparse.Namespace) -> None:
    from tgrd.common.progress import note
    from tgrd.projects.choose import preset_text
    from tgrd.projects.scaffold import require_empty, template, write_project
    from tgrd.projects.scope import scoped_pipeline

    require_empty(args.folder)
    text = preset_text(
        args.preset, args.folder, args.data, args.weights, args.recipe, args.skip_bad, args.scope
    )
    pipeline = scoped_pipeline(template("dvc.yaml").read_text(encoding="utf-8"), args.scope)
    write_project(args.folder, text, {Path("dvc.yaml"): pipeline})
    if not str(args.folder.resolve()).isascii():
        note(
            "warning: `dvc exp run --queue` and `--temp` fail in a folder whose path has letters beyond "
            "ASCII. `tgrd run -S` does the same work, in any folder."
        )
    print(f"Wrote a project with the {args.preset} preset. Run it with:")
    print(f"  cd {shlex.quote(str(args.folder))} && dvc repro")
