"""Small detectors and batches of drawn rectangles, for any test that needs one."""

import torch

from tgrd.config.architecture import Architecture
from tgrd.data.batch import NO_BOX, PAD_MULTIPLE, Batch
from tgrd.detectors.base import Spec
from tgrd.detectors.families import build

FAMILIES = ("retinanet", "fcos", "faster_rcnn", "gfl")
CLASSES = ("red", "green", "blue")
SMALL = {
    "backbone": "small",
    "norm": "batch",
    "frozen_stride": 0,
    "width": 32,
    "head_depth": 1,
    "strides": (8, 16, 32),
    "anchor_size": 3,
    "anchor_scales": (1,),
    "train_proposals": 64,
    "test_proposals": 32,
    "rpn_samples": 64,
    "roi_samples": 32,
    "box_head_width": 64,
}


def small_spec(family, classes=CLASSES, **architecture):
    shape = Architecture(**SMALL | architecture)
    return Spec(family=family, classes=tuple(classes), architecture=shape, image_size=(64, 64))


def small_detector(family, classes=CLASSES, seed=0, **architecture):
    torch.manual_seed(seed)
    return build(small_spec(family, classes, **architecture))


def make_batch(sizes=((64, 64), (64, 64)), counts=2, classes=3, seed=0, beside=()):
    """Images of these heights and widths, with `counts` rectangles (one number, or one for each image).

    A rectangle's colour tells its class. Image i depends only on `seed + i`, its size and its count.
    `beside` has the sizes of other processes' images, to which the loader pads too.
    """
    counts = [counts] * len(sizes) if isinstance(counts, int) else counts
    padded = [-(-max(sides) // PAD_MULTIPLE) * PAD_MULTIPLE for sides in zip(*sizes, *beside, strict=True)]
    pixels = torch.zeros(len(sizes), 3, *padded, dtype=torch.uint8)
    boxes = torch.zeros(len(sizes), max(1, *counts), 4)
    labels = torch.full(boxes.shape[:2], NO_BOX)
    for image, ((height, width), count) in enumerate(zip(sizes, counts, strict=True)):
        random = torch.Generator().manual_seed(seed + image)
        pixels[image, :, :height, :width] = torch.randint(60, (3, height, width), generator=random)
        extent = torch.tensor([width, height])
        for index in range(count):
            size = (0.22 + 0.25 * torch.rand(2, generator=random)) * extent
            low = torch.rand(2, generator=random) * (extent - size)
            label = int(torch.randint(classes, (), generator=random))
            boxes[image, index], labels[image, index] = torch.cat([low, low + size]), label
            x1, y1, x2, y2 = boxes[image, index].round().int().tolist()
            pixels[image, :, y1:y2, x1:x2] = 7 * (label // 3) % 200
            pixels[image, label % 3, y1:y2, x1:x2] = 255
    return Batch(
        pixels.contiguous(memory_format=torch.channels_last),
        tuple(map(tuple, sizes)),
        boxes,
        labels,
        torch.zeros(len(sizes), 0, 4),
        torch.zeros(len(sizes), 0, dtype=torch.int64),
        tuple(range(len(sizes))),
        tuple(range(seed, seed + len(sizes))),
    )
