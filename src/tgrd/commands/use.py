"""Switch this project's params.yaml to a preset."""

import argparse
import itertools
import os
import shutil
from pathlib import Path

from tgrd.commands.preset_options import PRESETS, add_source_options
from tgrd.common.errors import UserError
from tgrd.common.files import protect_inputs, write_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("preset", choices=PRESETS, metavar="PRESET", help=", ".join(PRESETS))
    add_source_options(parser)


def run(args: argparse.Namespace) -> None:
    from tgrd.projects.choose import preset_text
    from tgrd.projects.scope import scoped_pipeline

    if not Path("dvc.yaml").is_file():
        raise UserError(
            "There is no dvc.yaml here. Run this in a project's top folder, or make one: tgrd init DIR"
        )
    if args.scope == "claim" and not Path("src/tgrd/projects/scope.py").is_file():
        raise UserError(
            "This project's copy of the code is older than --scope claim. Replace its src/ with that of a "
            "new project, or make a new project with tgrd init."
        )
    params, pipeline = Path("params.yaml"), Path("dvc.yaml")
    text = preset_text(args.preset, Path(), args.data, args.weights, args.recipe, args.skip_bad, args.scope)
    protect_inputs([params], [args.data, args.weights], "Give another file.")
    if params.exists() and params.read_bytes() != text.encode():
        backups = (Path(f"params.yaml.{number}.bak") for number in itertools.count(1))
        backup = shutil.copyfile(params, next(path for path in backups if not os.path.lexists(path)))
        print(f"Kept the previous parameters as {backup}.")
    write_text(params, text)
    stages = pipeline.read_text(encoding="utf-8")
    if (scoped := scoped_pipeline(stages, args.scope)) != stages:
        write_text(pipeline, scoped)
        print(f"dvc.yaml now has the stages of the scope {args.scope}.")
    print(f"params.yaml is now the {args.preset} preset. Run it with: dvc repro")
