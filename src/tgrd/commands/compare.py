"""Compare experiments over seeds, and say which differences are within noise."""

import argparse
import json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "experiments",
        metavar="EXPERIMENT",
        nargs="*",
        help="Names of experiments, patterns of names, git revisions or project folders. The default is the "
        "finished experiments of the current commit.",
    )
    parser.add_argument(
        "--baseline",
        metavar="EXPERIMENT",
        help="Compare the other settings with those of this run. The default is the first run that you name, "
        "or else the commit's own settings.",
    )
    parser.add_argument(
        "--metric",
        metavar="KEY",
        action="append",
        default=[],
        help="Show this key of the summary, or those that match a pattern such as '*.delta_own'. You can "
        "repeat it.",
    )
    parser.add_argument("--json", action="store_true", help="Print the comparison as JSON.")


def run(args: argparse.Namespace) -> None:
    from tgrd.config.paths import SUMMARY
    from tgrd.reporting.comparison import compare, in_words
    from tgrd.reporting.runs import find_runs

    comparison = compare(find_runs(args.experiments, SUMMARY), args.baseline, args.metric)
    print(json.dumps(comparison, indent=1) if args.json else in_words(comparison))
