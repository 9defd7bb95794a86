"""Two YOLO nano models trained by Ultralytics on disjoint halves of a dataset's classes and images.

python benchmarks/two_yolos.py DATASET FOLDER

Writes the datasets FOLDER/a and FOLDER/b, and the models FOLDER/a.pt and FOLDER/b.pt.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import yaml

from tgrd.readers.source import read_source

IMAGE_SIZE, EPOCHS = 128, 20
# Digits must not be mirrored. nbs=16 makes each batch one optimiser step.
TRAINING = {"imgsz": IMAGE_SIZE, "batch": 16, "nbs": 16, "fliplr": 0.0, "mosaic": 0.0, "scale": 0.25}
QUIET = {"workers": 0, "plots": False, "verbose": False, "exist_ok": True}


def write_yolo(splits, folder):
    for split, data in splits.items():
        for kind in ("images", "labels"):
            (folder / split / kind).mkdir(parents=True, exist_ok=True)
        for image in range(len(data)):
            source, rows = data.path(image), data.span(image)
            shutil.copyfile(source, folder / split / "images" / source.name)
            corners = data.boxes[rows].reshape(-1, 2, 2) / data.sizes[image]
            table = np.column_stack([data.labels[rows], corners.mean(1), corners[:, 1] - corners[:, 0]])
            np.savetxt(folder / split / "labels" / f"{source.stem}.txt", table, fmt="%d" + " %.6f" * 4)
    paths = {split: f"{split}/images" for split in splits}
    (folder / "data.yaml").write_text(yaml.safe_dump({**paths, "names": list(data.classes)}))
    return folder / "data.yaml"


def halves(dataset):
    """name -> its splits. Both keep every validation image, labelled for their own classes."""
    splits = read_source(dataset).splits
    train, val = splits["train"], splits["val"]
    classes = np.array_split(train.classes, 2)
    images = np.array_split(np.random.default_rng(0).permutation(len(train)), 2)
    return {
        name: {
            "train": train.take(np.sort(rows)).with_classes(own.tolist()),
            "val": val.with_classes(own.tolist()),
        }
        for name, own, rows in zip("ab", classes, images, strict=True)
    }


def train_by_ultralytics(start, data, epochs, target, **options):
    from ultralytics import YOLO

    model = YOLO(start)
    runs = {"project": str(target.parent / "runs"), "name": target.stem}
    model.train(data=str(data), epochs=epochs, val=False, cache="ram", **runs, **TRAINING, **QUIET, **options)
    shutil.copyfile(model.trainer.last, target)


if __name__ == "__main__":
    folder = Path(sys.argv[2]).resolve()
    for name, splits in halves(Path(sys.argv[1])).items():
        data = write_yolo(splits, folder / name)
        train_by_ultralytics(
            "yolo11n.yaml", data, EPOCHS, folder / f"{name}.pt", optimizer="AdamW", lr0=0.003
        )
