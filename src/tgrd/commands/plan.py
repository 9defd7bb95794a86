"""Print the greedy order of the experts from a table of IDTD scores."""

import argparse
import math
from pathlib import Path

from tgrd.common.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scores", type=Path, metavar="SCORES.json", help="The table, as {anchor: {expert: score}}."
    )
    parser.add_argument("--start", required=True, metavar="NAME", help="The row of the initial carrier.")


def run(args: argparse.Namespace) -> None:
    from tgrd.common.text import load_json
    from tgrd.method.planner import greedy

    table = load_json(args.scores)
    if not isinstance(table, dict) or not all(isinstance(row, dict) for row in table.values()):
        raise UserError(f"{args.scores} must have the form {{anchor: {{expert: score}}}}.")
    for anchor, row in table.items():
        for expert, score in row.items():
            if expert != anchor and (type(score) not in (int, float) or not math.isfinite(score)):
                raise UserError(
                    f"{args.scores}: the score from {anchor!r} to {expert!r} is {score!r}, not a number."
                )
    try:
        print(" ".join(greedy(table, args.start)))
    except UserError as error:
        raise UserError(f"{args.scores}: {error}") from None
