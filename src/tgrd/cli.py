"""The `tgrd` command. Command modules import heavy libraries only when they run."""

import argparse
import importlib
import sys
from collections.abc import Sequence
from importlib.metadata import version

from tgrd.common.errors import UserError

COMMANDS = ("init", "use", "check", "plan", "score", "predict", "merge", "export", "compare", "round", "certify")


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="tgrd", description=sys.modules["tgrd"].__doc__)
    parser.add_argument("--version", action="version", version=version("tgrd"))
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        try:
            module = importlib.import_module(f"tgrd.commands.{name}")
        except ModuleNotFoundError:
            continue
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    args = parser.parse_args(argv)
    try:
        args.run(args)
    except (UserError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
