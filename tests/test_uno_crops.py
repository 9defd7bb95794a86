"""The script in benchmarks/ that makes the `uno` preset's data, on drawn shapes."""

import numpy as np

from benchmarks import uno_crops
from tgrd.config.society import Generated
from tgrd.data.images import open_rgb
from tgrd.data.shapes import generate
from tgrd.readers.source import read_source


def patches(data):
    """The class and the mean colour of each box."""
    found = []
    for image, box, label in zip(data.owners(), data.boxes.round().astype(int), data.labels, strict=True):
        pixels = np.asarray(open_rgb(data.path(image)).crop(tuple(box)))
        found.append((data.classes[label], pixels.shape, pixels.mean((0, 1))))
    return found


def test_each_box_of_a_crop_holds_the_pixels_of_a_published_box(tmp_path, monkeypatch):
    generate(Generated(train=60, val=30, size=176, forms=2, colours=2), tmp_path / "cards")
    monkeypatch.setattr(uno_crops, "SPLITS", {"train": ("train", 8), "val": ("valid", 3)})
    uno_crops.main(tmp_path / "cards", tmp_path / "crops")
    before, after = (read_source(tmp_path / name).splits for name in ("cards", "crops"))
    assert (len(after["train"]), len(after["val"])) == (8, 3)
    for split, crops in after.items():
        assert (crops.sizes == 160).all()
        published = patches(before[split])
        for name, shape, colour in patches(crops):
            assert any(
                entry[:2] == (name, shape) and np.allclose(entry[2], colour, atol=1) for entry in published
            )
