"""Compare experiments over seeds, and say which differences are within noise."""

import argparse
import json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "experiments",
        metavar="EXPERIMENT",
        nargs="*",
        help="an experiment's name, a pattern of names, a git revision or a project folder "
        "(default: the finished experiments of the current commit)",
    )
    parser.add_argument(
        "--baseline", metavar="EXPERIMENT", help="any run of the group to compare the others with"
    )
    parser.add_argument(
        "--metric",
        metavar="KEY",
        action="append",
        default=[],
        help="a key of the summary, or a pattern such as 'carriers.*.final.AP'; may be repeated",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> None:
    from tgrd.config.paths import SUMMARY
    from tgrd.reporting.comparison import compare, in_words
    from tgrd.reporting.runs import find_runs

    comparison = compare(find_runs(args.experiments, SUMMARY), args.baseline, args.metric)
    print(json.dumps(comparison, indent=1) if args.json else in_words(comparison))
