"""What a graft's branches cost, find and falsely find, by stock Ultralytics.

python benchmarks/branches.py MODELS DATA FOLDER [--only NAME ...]

MODELS holds yolov8n.pt and hogs.pt. DATA holds hogs, asl_letters, bccd, and coco_photos with its folders
unlabelled and valid. False alarms are counted on the first 100 photos of the latter, which no merge is given.
Each merge is kept under FOLDER, so a second run of the same code on the same files makes only the missing.
"""

import argparse
import json
import time
from pathlib import Path

import stock
from merging import SIZE, merge, work_under

from tgrd.readers.source import read_source


def merges(models, data):
    """Each merge's models, the datasets that it is given and judged on, and its other options."""
    coco, hogs = models / "yolov8n.pt", models / "hogs.pt"
    letters, cells, pigs = data / "asl_letters", data / "bccd", data / "hogs"
    background = ["--background", data / "coco_photos/unlabelled"]
    return {
        "letters": ([coco], [letters], []),
        "letters_1.15": ([coco], [letters], ["--compute", 1.15]),
        "letters_background": ([coco], [letters], ["--compute", 1.15, *background]),
        "both_1.25": ([coco, hogs], [pigs, letters], ["--compute", 1.25]),
        "cells": ([coco], [cells], []),
        "cells_background": ([coco], [cells], background),
        "cells_640": ([coco], [cells], ["--compute", 1.2]),
        "improve": ([hogs], [pigs], ["--improve", "pig", "--compute", 1.1]),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("models", "data", "folder"):
        parser.add_argument(name, type=lambda text: Path(text).resolve())
    parser.add_argument("--only", nargs="+", metavar="NAME")
    args = parser.parse_args()
    work_under(args.folder, [args.models, args.data])
    every = merges(args.models, args.data)
    photos = next(iter(read_source(args.data / "coco_photos/valid").splits.values()))
    others = [photos.path(index) for index in range(100)]
    print("Merge | FLOPs | Dataset | AP | Photos with a false alarm | Boxes | First model's boxes move, px")
    for name in args.only or every:
        (models, datasets, options), size = every[name], 640 if name.endswith("_640") else SIZE
        if not Path(file := f"{name}.pt").exists():
            start = time.perf_counter()
            merge(name, *models, "--data", *datasets, *options, size=size)
            print(f"{name} took {(time.perf_counter() - start) / 60:.1f} minutes")
        compute = stock.flops(file, size) / stock.flops(models[0], size)
        moved = stock.largest_difference(file, models[0], others[:20], size)
        for dataset in datasets:
            val = read_source(dataset).splits["val"]
            ap, (fired, boxes) = stock.mean_ap(file, val, size), stock.alarms(file, val.classes, others, size)
            print(f"{name} | {compute:.3f} | {dataset.name} | {ap:.1f} | {fired} | {boxes} | {moved:.4f}")
        for donor in models[1:]:
            fired, boxes = stock.alarms(donor, stock.load(donor).names.values(), others, size)
            print(f"  {donor.name} itself fires on {fired} photos, with {boxes} boxes")
        tried = json.loads(Path(name, "merge.json").read_text())["candidates"]
        print(
            "  Tried: " + ", ".join(f"{branch['AP']} at {branch['compute']}" for branch in tried), flush=True
        )


if __name__ == "__main__":
    main()
