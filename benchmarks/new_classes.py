"""Adding a dataset's classes to a COCO model with no second model, then merging the result again.

python benchmarks/new_classes.py COCO.pt DATA OTHER.pt OTHER_DATA FOLDER

Beside it is Ultralytics' full fine-tune for the same steps. Stock Ultralytics judges, at 256 px.
"""

import json
import os
import sys
from pathlib import Path

import stock
from merging import SIZE, merge

from tgrd.readers.source import read_source

EPOCHS = 7


def main():
    coco, data, other, other_data, folder = (Path(argument).resolve() for argument in sys.argv[1:])
    folder.mkdir(parents=True, exist_ok=True)
    os.chdir(folder)
    splits, other_val = read_source(data).splits, read_source(other_data).splits["val"]
    if not Path("added.pt").exists():
        merge("added", coco, "--data", data, "--epochs", EPOCHS)
    steps = json.loads(Path("added/reports/merge_plan.json").read_text())["steps"]
    if not Path("finetune.pt").exists():  # a mirror image can be another class
        stock.fine_tune(coco, splits, steps, SIZE, Path("finetune.pt").resolve(), fliplr=0.0)
    if not Path("again.pt").exists():
        merge("again", "added.pt", other, "--data", other_data, "--epochs", 4)

    images = [part.path(index) for part in (splits["val"], other_val) for index in range(40)]
    scores = {
        name: stock.mean_ap(f"{name}.pt", splits["val"], SIZE) for name in ("finetune", "added", "again")
    }
    other_ap = stock.mean_ap("again.pt", other_val, SIZE)
    for name, ap in scores.items():
        compute = stock.flops(f"{name}.pt", SIZE) / stock.flops(coco, SIZE)
        print(f"{name}: {ap:.1f} AP on the new classes after {steps} steps, at {compute:.2f} times the FLOPs")
    print(f"again: {other_ap:.1f} AP on the other model's classes")
    for merged, original in (("added.pt", coco), ("again.pt", "added.pt")):
        moved = stock.largest_difference(merged, original, images, SIZE)
        print(f"In {merged}, the boxes of {Path(original).name} move {moved:.4f} px.")


if __name__ == "__main__":
    main()
