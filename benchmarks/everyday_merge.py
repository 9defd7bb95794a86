"""Two Ultralytics models that were trained from scratch, merged by one command and judged by Ultralytics.

python benchmarks/two_yolos.py DATASET FOLDER
python benchmarks/everyday_merge.py FOLDER [--finetune]

`--finetune` adds Ultralytics' own fine-tune of the first model on the joined data, for the same steps.
"""

import os
import sys
from pathlib import Path

import stock
from two_yolos import IMAGE_SIZE, train_by_ultralytics, write_yolo

from tgrd.api import merge
from tgrd.data.joining import join
from tgrd.readers.source import read_source

EPOCHS = 10  # 1,500 steps, as many as each of the two models had


def main():
    os.chdir(sys.argv[1])
    sources = [read_source(Path(name)) for name in "ab"]
    files = ["a.pt", "b.pt", "project/merged.pt", *["finetuned.pt"] * ("--finetune" in sys.argv)]
    if not Path("project").exists():
        merge(["a.pt", "b.pt"], ["a", "b"], out="project", epochs=EPOCHS)
    if not Path(files[-1]).exists():
        joined = {split: join([source.splits[split] for source in sources]) for split in ("train", "val")}
        data, target = write_yolo(joined, Path("joined").resolve()), Path(files[-1]).resolve()
        train_by_ultralytics("a.pt", data, EPOCHS, target, optimizer="AdamW", lr0=0.001)

    rows = {file: [stock.mean_ap(file, one.splits["val"], IMAGE_SIZE) for one in sources] for file in files}
    print("| Model | AP on a's classes | AP on b's classes |\n|---|---|---|")
    for file, (first, second) in rows.items():
        print(f"| {file} | {first:.1f} | {second:.1f} |")


if __name__ == "__main__":
    main()
