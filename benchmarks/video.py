"""The peak memory of `tgrd predict` on a long video, as a ratio to that on a short one. Linux and macOS.

python benchmarks/video.py yolov8n.pt

Each run is a process of its own. The last column is what keeping the decoded frames would add.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from fractions import Fraction
from pathlib import Path

import numpy as np
from PIL import Image

from tgrd.predicting.video.frames import Frame
from tgrd.predicting.video.writing import write_video

WIDTH, HEIGHT, RATE = 640, 360, Fraction(30)


def write_clip(path: Path, frames: int) -> None:
    """Blotches of colour that drift sideways."""
    blotches = Image.fromarray(np.random.default_rng(0).integers(0, 256, (9, 16, 3), np.uint8))
    pixels = np.asarray(blotches.resize((WIDTH, HEIGHT), Image.Resampling.BICUBIC))
    with write_video(path, RATE) as video:
        for number in range(frames):
            image = Image.fromarray(np.roll(pixels, 2 * number, axis=1))
            video.add(Frame(image, number, number / RATE, 1 / RATE, Fraction(1)))


def peak_megabytes(arguments: list[str]) -> float:
    program = "import sys, tgrd.cli; sys.exit(tgrd.cli.main())"
    process = subprocess.Popen([sys.executable, "-c", program, *arguments], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("tgrd predict failed")
    return usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("--frames", type=int, nargs="+", default=[100, 2000])
    args = parser.parse_args()
    # With no threshold every frame has its 100 boxes, so results that were kept would show too.
    options = ["--image-size", "96", "--threshold", "0", "--device", "cpu"]
    print("frames  peak MB   ratio  frames' own MB")
    peaks = []
    for frames in args.frames:
        with tempfile.TemporaryDirectory() as folder:
            write_clip(clip := Path(folder, "clip.mp4"), frames)
            peaks.append(peak_megabytes(["predict", args.model, str(clip), "--out", folder, *options]))
        print(
            f"{frames:6}{peaks[-1]:9.0f}{peaks[-1] / peaks[0]:7.2f}×{frames * WIDTH * HEIGHT * 3 / 1e6:16.0f}"
        )


if __name__ == "__main__":
    main()
