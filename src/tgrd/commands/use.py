"""Switch this project's params.yaml to a preset, or to another scope, and keep a copy of the old file."""

import argparse
import itertools
import os
import shutil
from pathlib import Path

from tgrd.commands.preset_options import PRESETS, add_source_options
from tgrd.commands.run import require_project
from tgrd.common.errors import UserError
from tgrd.common.files import protect_inputs, write_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "preset",
        nargs="?",
        choices=PRESETS,
        metavar="PRESET",
        help=f"One of {', '.join(PRESETS)}. Leave it out to change only the scope.",
    )
    add_source_options(parser)
    parser.set_defaults(scope=None)


def run(args: argparse.Namespace) -> None:
    from tgrd.projects.choose import preset_text
    from tgrd.projects.scope import rescoped_params, scoped_pipeline

    require_project()
    if args.scope == "claim" and not Path("src/tgrd/projects/scope.py").is_file():
        raise UserError(
            "This project's copy of the code is older than --scope claim. Replace its src/ with that of a "
            "new project, or make a new project with tgrd init."
        )
    params, pipeline = Path("params.yaml"), Path("dvc.yaml")
    scope = args.scope or "all"
    if args.preset:
        text = preset_text(args.preset, Path(), args.data, args.weights, args.recipe, args.skip_bad, scope)
    elif args.scope and not (args.data or args.weights or args.recipe or args.skip_bad):
        text = rescoped_params(params, scope)
    else:
        raise UserError(
            f"Name a preset: {', '.join(PRESETS)}. Or give --scope alone, which keeps your settings."
        )
    protect_inputs([params], [args.data, args.weights], "Give another file.")
    if params.exists() and params.read_bytes() != text.encode():
        backups = (Path(f"params.yaml.{number}.bak") for number in itertools.count(1))
        backup = shutil.copyfile(params, next(path for path in backups if not os.path.lexists(path)))
        print(f"Kept the previous parameters as {backup}.")
    write_text(params, text)
    stages = pipeline.read_text(encoding="utf-8")
    if (scoped := scoped_pipeline(stages, scope)) != stages:
        write_text(pipeline, scoped)
        print(f"dvc.yaml now has the stages of the scope {scope}.")
    now = f"the {args.preset} preset" if args.preset else f"of the scope {scope}"
    print(f"params.yaml is now {now}. Run it with: dvc repro")
