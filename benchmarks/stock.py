"""Training, scoring and timing by stock Ultralytics, as the judge of the merging benchmarks."""

import os
import shutil
import statistics
import time
from pathlib import Path

import numpy as np
import torch
import yaml
from torch.utils.flop_counter import FlopCounterMode

BATCH = 16
QUIET = {"workers": 0, "plots": False, "verbose": False, "exist_ok": True}
ENVIRONMENT = dict(os.environ)  # for other processes: importing Ultralytics limits them to one thread


def load(file):
    from ultralytics import YOLO

    return YOLO(file, task="detect")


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


def fine_tune(start, splits, steps, size, target, **options):
    """Ultralytics' own recipe, for the nearest whole number of epochs. Every batch is one optimiser step."""
    epochs = max(1, round(steps / np.ceil(len(splits["train"]) / BATCH)))
    small = {"train": splits["train"], "val": splits["train"].take(np.arange(BATCH))}  # it ends with a val
    model, runs = load(start), {"project": str(target.parent / "runs"), "name": target.stem}
    model.train(
        data=str(write_yolo(small, target.with_suffix(".data"))),
        **{"epochs": epochs, "imgsz": size, "batch": BATCH, "nbs": BATCH, "val": False, "cache": "ram"},
        **{"close_mosaic": max(1, epochs // 10), **runs, **QUIET, **options},  # a tenth, as in its defaults
    )
    shutil.copyfile(model.trainer.last, target)


def per_class(file, data, size):
    """AP of each of the data's classes that has a box; 0 for those that the model does not know."""
    model, folder = load(file), Path(f"val_{Path(file).stem}_{len(data)}").resolve()
    names, present = list(model.names.values()), [data.classes[label] for label in np.unique(data.labels)]
    if not set(names) & set(present):
        return dict.fromkeys(present, 0.0)
    shutil.rmtree(folder, ignore_errors=True)
    val = data.with_classes(names)  # Ultralytics compares class numbers
    settings = write_yolo({"val": val}, folder)
    settings.write_text(settings.read_text() + "train: val/images\n")
    maps = model.val(data=str(settings), imgsz=size, project=str(folder), **QUIET).box.maps
    return {name: 100 * float(maps[names.index(name)]) if name in names else 0.0 for name in present}


def mean_ap(file, data, size):
    return statistics.mean(per_class(file, data, size).values())


def largest_difference(merged, original, images, size):
    """In pixels, over the original's classes. Infinite if an image has other boxes."""
    models, worst = (load(merged), load(original)), 0.0
    for image in images:
        found = []
        for model in models:
            rows = model.predict(image, imgsz=size, verbose=False)[0].boxes.data.tolist()
            named = [(model.names[int(row[5])], -row[4], row[:4]) for row in rows]
            found.append(sorted(row for row in named if row[0] in models[1].names.values()))
        if [row[0] for row in found[0]] != [row[0] for row in found[1]]:
            return float("inf")
        worst = max([worst, *(np.abs(np.subtract(a[2], b[2])).max() for a, b in zip(*found, strict=True))])
    return worst


@torch.no_grad()
def flops(file, size):
    with FlopCounterMode(display=False) as counter:
        load(file).model.float().eval()(torch.zeros(1, 3, size, size))
    return counter.get_total_flops()


def alarms(file, classes, images, size):
    """The number of images on which any of these classes fires at confidence 0.25, and of such boxes."""
    model = load(file)
    found = (model.predict(image, imgsz=size, verbose=False)[0].boxes.cls.tolist() for image in images)
    counts = [sum(model.names[int(label)] in classes for label in labels) for labels in found]
    return np.count_nonzero(counts), sum(counts)


def as_onnx(file, size):
    """Ultralytics' own export, beside a copy of the file in the current folder."""
    copy = Path(shutil.copyfile(file, f"export_{Path(file).name}"))
    return load(copy).export(format="onnx", imgsz=size, simplify=False)


def milliseconds(groups, images, size):
    """Per image, to run all the models of each group, taking turns."""
    groups, times = [[load(file) for file in group] for group in groups], [[] for _ in groups]
    for image in images:
        for group, taken in zip(groups, times, strict=True):
            start = time.perf_counter()
            for model in group:
                model.predict(image, imgsz=size, verbose=False)
            taken.append(1000 * (time.perf_counter() - start))
    return [statistics.median(taken) for taken in times]
