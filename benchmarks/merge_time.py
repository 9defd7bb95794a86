"""What a merge that trains nothing takes, in time beside stock Ultralytics and on disk.

python benchmarks/merge_time.py FIRST.pt OTHER.pt DATA FOLDER [--size PIXELS] [--rounds N]

Each side is a whole command, and they take turns. Stock `val` runs each model on DATA's validation split.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

from stock import write_yolo

from tgrd.readers.source import read_source

PREDICT = """import sys; from ultralytics import YOLO
for file in sys.argv[2:]: YOLO(file).predict(sys.argv[1], verbose=False)"""
VAL = """import sys; from ultralytics import YOLO
for file in sys.argv[3:]:
    YOLO(file).val(data=sys.argv[1], imgsz=int(sys.argv[2]), plots=False, save_dir="val")"""


def timed(*command):
    """Return the seconds on the clock, and those of all the cores."""
    environment = os.environ | {"YOLO_OFFLINE": "true", "YOLO_CONFIG_DIR": str(Path.cwd())}
    start, before = time.perf_counter(), sum(os.times()[2:4])
    subprocess.run(list(map(str, command)), env=environment, check=True, capture_output=True)
    return time.perf_counter() - start, sum(os.times()[2:4]) - before


def bytes_in(folder):
    """As `du` counts: a file with several names counts once."""
    return sum(
        {path.stat().st_ino: path.stat().st_size for path in folder.rglob("*") if path.is_file()}.values()
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("first", "other", "data", "folder"):
        parser.add_argument(name, type=lambda text: Path(text).resolve())
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    os.chdir(args.folder)
    pair, val, out = (args.first, args.other), read_source(args.data).splits["val"], Path("timed")
    shutil.rmtree("held_out", ignore_errors=True)
    yaml = write_yolo({"val": val}, Path("held_out").resolve())
    yaml.write_text(yaml.read_text() + "train: val/images\n")
    cases = {
        "No data": ([], [PREDICT, val.path(0)]),
        f"{len(val)} held-out images": (
            ["--data", args.data, "--method", "join", "--image-size", args.size],
            [VAL, yaml, args.size],
        ),
    }
    print(
        "| Join | Ours, s | Stock, s | Ratio | Ratio of CPU time | Folder over model |\n" + "|---" * 6 + "|"
    )
    for name, (options, stock) in cases.items():
        rounds = []
        for _ in range(args.rounds):
            shutil.rmtree(out, ignore_errors=True)
            ours = timed(Path(sys.executable).with_name("tgrd"), "merge", *pair, *options, "--out", out)
            rounds.append([*ours, *timed(sys.executable, "-c", *stock, *pair)])
        ours, our_cpu, theirs, their_cpu = map(statistics.median, zip(*rounds, strict=True))
        size = bytes_in(out) / (out / "merged.safetensors").stat().st_size
        ratios = f"{ours / theirs:.2f} | {our_cpu / their_cpu:.2f}"
        print(f"| {name} | {ours:.1f} | {theirs:.1f} | {ratios} | {size:.1f} |")


if __name__ == "__main__":
    main()
