"""Default grafts beside their donors, and `--improve` beside a fine-tune, all judged by stock Ultralytics.

python benchmarks/pairs.py COCO.pt DATA FOLDER [--only NAME ...]

DATA holds hogs, asl_letters, bccd, uno_crops and coco_photos/valid. False alarms are counted on the first 100
photos of the last, which no merge is given. Each model is kept under FOLDER, so a second run of the same code
on the same files makes only the missing. The rows also go to FOLDER/rows.jsonl.
"""

import argparse
import contextlib
import json
import statistics
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import stock
from donors import PAIRS, Pair, donor_of, fine_tuned, timed
from merging import merge, work_under

from tgrd.data.splitting import hold_out
from tgrd.readers.source import read_source

GRAFTS = {  # each merge's pair, whether it is given the donor, and its other options
    **{name: (pair, True, ()) for name, pair in PAIRS.items()},
    **{f"{name}_labels": (pair, False, ()) for name, pair in PAIRS.items()},
    "cells_labels_1.15": (PAIRS["cells"], False, ("--compute", 1.15)),
}
IMPROVED = {  # the fine-tunes' recipe, and the classes that get new labels
    "improve_cells": (Pair("bccd", steps=200), ("Platelets",)),
    "improve_letters": (Pair("asl_letters", steps=400), tuple("ABCD")),
    "improve_letters_negatives": (Pair("asl_letters", steps=400), tuple("ABCD")),
    "improve_hogs": (Pair("hogs", steps=200), ("pig",)),
}
OLD_SHARE = 0.2  # of the training images, which the model to be improved has seen


def merged(name, size, *arguments):
    """Return a merge's file and what it took."""
    if not (record := Path(f"{name}.json")).exists():
        record.write_text(json.dumps(timed(merge, name, *arguments, size=size)))
    return Path(f"{name}.pt"), json.loads(record.read_text())


def graft_row(name, args):
    pair, has_donor, options = GRAFTS[name]
    donor, donor_took = donor_of(pair, args.coco, args.data, args.folder)
    models = [args.coco, donor] if has_donor else [args.coco]
    file, took = merged(name, pair.size, *models, "--data", args.data / pair.dataset, *options)
    val = read_source(args.data / pair.dataset).splits["val"]
    photos = next(iter(read_source(args.data / "coco_photos/valid").splits.values()))
    others = [photos.path(index) for index in range(100)]
    return {
        "compute": stock.flops(file, pair.size) / stock.flops(args.coco, pair.size),
        "AP": stock.mean_ap(file, val, pair.size),
        "donor's AP": stock.mean_ap(donor, val, pair.size),
        "false alarms": stock.alarms(file, val.classes, others, pair.size)[0],
        "donor's false alarms": stock.alarms(donor, val.classes, others, pair.size)[0],
        "time over the donor's": took["CPU minutes"] / donor_took["CPU minutes"],
        "CPU minutes": took["CPU minutes"],
        "COCO's boxes move, px": stock.largest_difference(file, args.coco, others[:20], pair.size),
    }


def improve_row(name, args):
    """A model is trained on some of the images. Of the rest, those with the classes are labelled for them.

    With negatives, the images without the classes are given too.
    """
    pair, classes = IMPROVED[name]
    splits, folder = read_source(args.data / pair.dataset).splits, args.folder / "donors"
    train, val = splits["train"], splits["val"]
    order = np.random.default_rng(0).permutation(len(train))
    is_old = hold_out(train, round(OLD_SHARE * len(train)), order)
    old, _ = fine_tuned(args.coco, train.take(np.flatnonzero(is_old)), pair, folder)
    is_given = train.has_instance(classes) | name.endswith("_negatives")
    new = train.take(np.flatnonzero(~is_old & is_given)).with_classes(classes)
    data = stock.write_yolo({"train": new, "val": val.with_classes(classes)}, Path(f"{name}.data").resolve())
    files = {
        "before": old,
        "--improve": merged(name, pair.size, old, "--data", data, "--improve", *classes)[0],
        "fine-tune": fine_tuned(old, new.with_classes(train.classes), replace(pair, steps=200), folder)[0],
    }
    row = {"compute": stock.flops(files["--improve"], pair.size) / stock.flops(old, pair.size)}
    for way, file in files.items():
        aps = stock.per_class(file, val, pair.size)
        row[f"{way}, these classes"] = statistics.mean(aps.pop(label) for label in classes)
        row[f"{way}, the others"] = statistics.mean(aps.values())
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("coco", "data", "folder"):
        parser.add_argument(name, type=lambda text: Path(text).resolve())
    parser.add_argument("--only", nargs="+", choices=[*GRAFTS, *IMPROVED], metavar="NAME")
    args = parser.parse_args()
    work_under(args.folder, [args.coco, args.data])
    for name in args.only or [*GRAFTS, *IMPROVED]:
        with contextlib.redirect_stdout(sys.stderr):
            row = (graft_row if name in GRAFTS else improve_row)(name, args)
        line = json.dumps({"merge": name} | {key: round(float(value), 3) for key, value in row.items()})
        print(line, flush=True)
        with (args.folder / "rows.jsonl").open("a") as rows:
            print(line, file=rows)


if __name__ == "__main__":
    main()
