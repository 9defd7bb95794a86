"""Two Ultralytics models, merged by one command, exported, and judged by Ultralytics.

python benchmarks/two_yolos.py DATASET FOLDER
python benchmarks/everyday_merge.py FOLDER

Beside the merge is Ultralytics' own fine-tune of the first model on the joined data, for the same steps.
"""

import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from two_yolos import IMAGE_SIZE, QUIET, train_by_ultralytics, write_yolo
from ultralytics import YOLO

from tgrd.data.joining import join
from tgrd.readers.source import read_source

EPOCHS = 10  # 1,500 steps, as many as each of the two models had


def tgrd(command):
    subprocess.run([Path(sys.executable).with_name("tgrd"), *command.split()], check=True)


def per_class(file, data, classes):
    """Ultralytics compares class numbers, so the validation labels are written in the model's own order."""
    model = YOLO(file)
    val = data.with_classes(list(model.names.values()))
    folder = Path(f"val_{Path(file).stem}").resolve()
    options = {"imgsz": IMAGE_SIZE, "project": str(folder), **QUIET}
    maps = model.val(data=str(write_yolo({"train": val, "val": val}, folder)), **options).box.maps
    by_name = dict(zip(val.classes, maps, strict=True))
    return [
        f"{100 * np.mean([by_name[name] for name in own]):.1f}" if own[0] in by_name else ""
        for own in classes
    ]


def milliseconds(groups, images):
    """Per image, to run all the models of each group, taking turns."""
    groups, times = [[YOLO(file) for file in group] for group in groups], [[] for _ in groups]
    for image in images:
        for group, taken in zip(groups, times, strict=True):
            start = time.perf_counter()
            for model in group:
                model.predict(image, imgsz=IMAGE_SIZE, verbose=False)
            taken.append(1000 * (time.perf_counter() - start))
    return [statistics.median(taken) for taken in times]


def main():
    os.chdir(sys.argv[1])
    sources = [read_source(Path(name)) for name in "ab"]
    joined = {split: join([source.splits[split] for source in sources]) for split in ("train", "val")}
    if not Path("merged.pt").exists():
        tgrd(f"merge a.pt b.pt --data a b --out project --epochs {EPOCHS}")
        tgrd("export project/models/carriers/step2/merged.safetensors --format ultralytics --out merged.pt")
    if not Path("finetuned.pt").exists():
        data = write_yolo(joined, Path("joined").resolve())
        train_by_ultralytics(
            "a.pt", data, EPOCHS, Path("finetuned.pt").resolve(), optimizer="AdamW", lr0=0.001
        )

    classes = [source.classes for source in sources]
    rows = {
        file: per_class(file, joined["val"], classes)
        for file in ("a.pt", "b.pt", "finetuned.pt", "merged.pt")
    }
    print("| Model | AP on a's classes | AP on b's classes |\n|---|---|---|")
    for file, cells in rows.items():
        print(f"| {file} | {' | '.join(cells)} |")
    both, one = milliseconds([["a.pt", "b.pt"], ["merged.pt"]], [joined["val"].path(i) for i in range(200)])
    print(f"Both models {both:.1f} ms an image, the merged one {one:.1f} ms: {both / one:.2f}× faster")


if __name__ == "__main__":
    main()
