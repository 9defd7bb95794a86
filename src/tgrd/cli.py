"""The `tgrd` command. Command modules import heavy libraries only when they run."""

import argparse
import atexit
import gc
import importlib
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

from tgrd.common.console import print_any_text
from tgrd.common.errors import UserError

COMMANDS = (
    "init",
    "use",
    "run",
    "status",
    "cancel",
    "check",
    "plan",
    "score",
    "predict",
    "merge",
    "export",
    "compare",
    "round",
    "certify",
    "doctor",
)


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # the program itself: as in src/stage.py, do not search torch's objects for garbage
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    print_any_text()
    parser = argparse.ArgumentParser(prog="tgrd", description=sys.modules["tgrd"].__doc__)
    parser.add_argument("--version", action="version", version=version("tgrd"))
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = importlib.import_module(f"tgrd.commands.{name}")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    args = parser.parse_args(_with_option_values(sys.argv[1:] if argv is None else argv))
    try:
        args.run(args)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (UserError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _with_option_values(argv: Sequence[str]) -> list[str]:
    """Join --cpu-sbatch to its value, which starts with dashes and so looks like an option to argparse."""
    words: list[str] = []
    for word in argv:
        words.append(f"{words.pop()}={word}" if words[-1:] == ["--cpu-sbatch"] else word)
    return words
