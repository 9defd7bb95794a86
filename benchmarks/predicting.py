"""Predicting with a YOLO here and in stock Ultralytics, on a CPU.

python benchmarks/predicting.py yolov8n.pt FOLDER_OF_PHOTOS

Both run in this process, in turns, from image files to boxes, with the same threads and thresholds.
"""

import argparse
import os
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import torch

from tgrd.api import load
from tgrd.data.images import find_images
from tgrd.detectors.inference import detect
from tgrd.detectors.yolo.library import ultralytics
from tgrd.importing.any import load_teacher
from tgrd.readers.source import read_source
from tgrd.runtime.processes import World

SHOWN, KEPT = 0.25, 0.05  # stock's threshold for one image, and labelling's


def compare(what: str, ours: Callable[[], int], theirs: Callable[[], int], rounds: int) -> None:
    """Each side returns how many boxes it found."""
    seconds: dict[Callable[[], int], list[float]] = {ours: [], theirs: []}
    boxes = {}
    for _ in range(rounds):
        for side, times in seconds.items():
            start = time.perf_counter()
            boxes[side] = side()
            times.append(time.perf_counter() - start)
    here, stock = (1000 * statistics.median(times) for times in seconds.values())
    print(f"{what:24}{here:9.1f}{stock:10.1f}{stock / here:7.2f}×   {boxes[ours]} and {boxes[theirs]}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model", type=Path)
    parser.add_argument("photos", type=Path)
    parser.add_argument("--images", type=int, default=160, help="how many of the photos are labelled")
    parser.add_argument("--sizes", type=int, nargs="+", default=[640, 256])
    parser.add_argument("--threads", type=int, default=os.cpu_count(), help="for both; default: every core")
    args = parser.parse_args()
    photos = find_images(args.photos)[: args.images]
    print(f"{args.model.name}, threads: {args.threads}\n{'':24}  tgrd ms  stock ms   ratio   boxes")
    with tempfile.TemporaryDirectory() as folder:
        for number, photo in enumerate(photos):
            shutil.copy(photo, Path(folder, f"{number}{photo.suffix}"))
        for size in args.sizes:
            run_at(size, args.model, Path(folder), args.threads)


def run_at(size: int, path: Path, folder: Path, threads: int) -> None:
    model = load(path, "cpu", image_size=size)
    teacher = load_teacher(path, image_size=(size, size))
    stock, photos = ultralytics("models").YOLO(path), find_images(folder)

    def predict_as_stock(source: Path, threshold: float) -> int:
        settings = {"imgsz": size, "conf": threshold, "max_det": 100, "device": "cpu", "verbose": False}
        return sum(len(result) for result in stock.predict(source, stream=True, **settings))

    def label() -> int:
        (dataset,) = read_source(folder, verify=False).splits.values()
        return len(detect(teacher, dataset, World(torch.device("cpu")), KEPT).scores)

    predict_as_stock(photos[0], SHOWN)
    torch.set_num_threads(threads)  # Ultralytics sets them when it first predicts
    compare(
        f"one image at {size} px",
        lambda: len(model.predict(photos[0], SHOWN)),
        lambda: predict_as_stock(photos[0], SHOWN),
        rounds=25,
    )
    compare(f"{len(photos)} images at {size} px", label, lambda: predict_as_stock(folder, KEPT), rounds=1)


if __name__ == "__main__":
    main()
