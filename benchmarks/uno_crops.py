"""Make the `uno` preset's data from Adam Crawshaw's Uno Cards, as Roboflow exports it in any format.

python benchmarks/uno_crops.py UNO_CARDS FOLDER

Download the "raw" version from https://universe.roboflow.com/object-detection/uno-cards. Its boxes are on
the cards' corners, which lie close together, so a 160 × 160 crop of a 416 × 416 image holds them all.
"""

import sys
from pathlib import Path

import numpy as np
import yaml

from tgrd.data.images import open_rgb
from tgrd.readers.source import read_source

SIDE = 160
SPLITS = {"train": ("train", 2400), "val": ("valid", 500)}  # its folder, and how many images


def write_crops(data, count, folder, random):
    """Each crop lies at random among the places where it holds every box of its image whole."""
    for kind in ("images", "labels"):
        (folder / kind).mkdir(parents=True)
    written = 0
    for image in random.permutation(np.flatnonzero(data.has_instance(data.classes))):
        corners = data.boxes[data.span(image)].reshape(-1, 2, 2)
        least = np.ceil(corners[:, 1].max(0) - SIDE).clip(min=0).astype(int)
        most = np.minimum(np.floor(corners[:, 0].min(0)), data.sizes[image] - SIDE).astype(int)
        if (least > most).any() or written == count:
            continue
        origin, name = random.integers(least, most + 1), f"{written:06d}"
        open_rgb(data.path(image)).crop((*origin, *origin + SIDE)).save(
            folder / "images" / f"{name}.jpg", quality=95, subsampling=0
        )
        corners = (corners - origin) / SIDE
        table = np.column_stack(
            [data.labels[data.span(image)], corners.mean(1), corners[:, 1] - corners[:, 0]]
        )
        np.savetxt(folder / "labels" / f"{name}.txt", table, fmt="%d" + " %.6f" * 4)
        written += 1
    return written


def main(source, folder):
    if folder.exists():
        sys.exit(f"{folder} exists. Name a new folder.")
    splits, random = read_source(source).splits, np.random.default_rng(0)
    for split, (name, count) in SPLITS.items():
        print(f"{split}: {write_crops(splits[split], count, folder / name, random)} images")
    places = {split: f"{name}/images" for split, (name, _) in SPLITS.items()}
    (folder / "data.yaml").write_text(yaml.safe_dump({**places, "names": list(splits["train"].classes)}))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
