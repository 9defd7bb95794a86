"""How much a seeded validation split leaks, how the images are grouped, and what the grouping costs.

    python -m benchmarks.splitting FOLDER_OF_IMAGES... [--drawn 118000]

`leaked` counts the held-out images that have a training image of the same Roboflow name, for a split of
single images and for tgrd's. The cost is CPU time, as a ratio to reading the dataset.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from tgrd.config.society import Generated
from tgrd.data.copies import find_copies
from tgrd.data.shapes import generate
from tgrd.data.splitting import hold_out
from tgrd.readers.source import read_source


def measure(folder, split_too=True):
    start = time.process_time()
    data = next(iter(read_source(folder, format="images").splits.values()))
    read = time.process_time()
    sizes = np.unique(find_copies(data).scenes, return_counts=True)[1]
    grouping = time.process_time() - read
    line = f"{folder}: {len(data):,} images, {len(sizes):,} scenes, the largest of {sizes.max():,}; "
    line += f"{grouping:.1f} s, {grouping / (read - start):.1f} times the reading"
    if split_too:
        names = np.array([data.path(image).name.split(".rf.")[0] for image in range(len(data))])
        order, count = np.random.default_rng(0).permutation(len(data)), round(0.2 * len(data))
        for label, held in (("single", np.argsort(order) < count), ("tgrd", hold_out(data, count, order))):
            line += f"; {label}: {np.isin(names[held], names[~held]).sum()} of {held.sum()} leaked"
    print(line, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="*")
    parser.add_argument("--drawn", type=int, default=0, help="also group so many of the demo's images")
    args = parser.parse_args()
    for folder in args.folders:
        measure(folder)
    if args.drawn:
        with tempfile.TemporaryDirectory() as scratch:
            generate(Generated(train=args.drawn, val=1), Path(scratch))
            measure(Path(scratch) / "train", split_too=False)


if __name__ == "__main__":
    main()
