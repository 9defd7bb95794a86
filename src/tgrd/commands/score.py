"""Score COCO results against COCO ground truth."""

import argparse
import json
from pathlib import Path

from tgrd.common.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "truth", metavar="GT.json", type=Path, help="The COCO annotations. Their images are not needed."
    )
    parser.add_argument(
        "results", metavar="RESULTS.json", type=Path, help="The detections, as a list of COCO results."
    )
    parser.add_argument("--json", action="store_true", help="Print the figures as JSON, unrounded.")


def run(args: argparse.Namespace) -> None:
    from tgrd.evaluation.results import read_results
    from tgrd.evaluation.scoring import score
    from tgrd.readers.coco.annotations import read_annotations

    truth = read_annotations(args.truth)
    metrics = score(truth, read_results(args.results, truth))
    if "AP" not in metrics:
        raise UserError(f"{args.truth}: there is no object to score against. Give a file with annotations.")
    if args.json:
        print(json.dumps(metrics, indent=1))
        return
    per_class = metrics.pop("per_class")
    for name, value in metrics.items():
        print(f"{name:<6}{value:8.3f}")
    width = max(map(len, (*truth.classes, "class")))
    print(f"\n{'class':<{width}}{'AP':>9}")
    for name in truth.classes:
        print(f"{name:<{width}}" + (f"{per_class[name]:9.3f}" if name in per_class else f"{'absent':>9}"))
