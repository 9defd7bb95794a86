"""Images as every YOLO's own library gives them to the network."""

import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image

from tgrd.data.batch import NO_BOX, Batch
from tgrd.data.loading import fitted_size
from tgrd.detectors.base import Framed

PADDING_GREY = 114


def letterbox(images: Sequence[Image.Image], image_size: tuple[int, int], multiple: int) -> Framed:
    """Each image scaled to fit, in the middle of the least grey rectangle whose sides are such multiples.

    The grey counts as image in the batch's `sizes`, since a YOLO finds objects from those cells too.
    """
    sizes = np.array([image.size for image in images])
    fitted = np.array([fitted_size(image.size, image_size) for image in images])
    width, height = (math.ceil(side / multiple) * multiple for side in fitted.max(0))
    offsets = ((width, height) - fitted) // 2
    pixels = np.full((len(images), height, width, 3), PADDING_GREY, np.uint8)
    for row, image, (across, down), (left, top) in zip(pixels, images, fitted, offsets, strict=True):
        row[top : top + down, left : left + across] = resized(image, int(across), int(down))
    return Framed(_unlabelled(pixels), sizes, fitted / sizes, offsets)


def resized(image: Image.Image, width: int, height: int) -> np.ndarray:
    """[height, width, 3], bilinear and not smoothed. Pillow smooths, which moves a YOLO's scores."""
    pixels = np.asarray(image)
    if image.size == (width, height):
        return pixels
    try:
        import cv2
    except ImportError:  # it comes with Ultralytics; this differs from it by one grey level at most
        planes = torch.tensor(pixels).permute(2, 0, 1)[None].float()
        return (
            F.interpolate(planes, (height, width), mode="bilinear")[0].permute(1, 2, 0).round().byte().numpy()
        )
    return cv2.resize(pixels, (width, height), interpolation=cv2.INTER_LINEAR)


def _unlabelled(pixels: np.ndarray) -> Batch:
    count, height, width, _ = pixels.shape
    boxes, labels = torch.zeros(count, 1, 4), torch.full((count, 1), NO_BOX)
    return Batch(
        torch.from_numpy(pixels).permute(0, 3, 1, 2),
        ((height, width),) * count,
        boxes,
        labels,
        ignore_boxes=boxes[:, :0],
        ignore_labels=labels[:, :0],
        indices=tuple(range(count)),
        seeds=(0,) * count,
    )
