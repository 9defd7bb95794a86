"""Say how the stages and combinations that `tgrd run` started are doing."""

import argparse
import json

from tgrd.commands.run import require_project


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="Print the states as JSON.")


def run(args: argparse.Namespace) -> None:
    from tgrd.running.ledger import Ledger
    from tgrd.running.states import read_states
    from tgrd.running.status import as_json, in_words

    require_project()
    ledger = Ledger.load()
    status = as_json(ledger, read_states(ledger))
    print(json.dumps(status, indent=1) if args.json else in_words(status))
