"""Images as every YOLO's own library gives them to the network."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from tgrd.data.batch import NO_BOX, Batch
from tgrd.data.images import open_rgb
from tgrd.data.loading import fitted_size
from tgrd.detectors.base import Framed, Picture, Prediction

PADDING_GREY = 114
_CPU_PIXELS = 300_000  # in one pass; with more, the maps outgrow a CPU's caches and each image takes longer
_LEAST_DECODED = 1280  # of the longer side. Decoding a JPEG reduced smooths it, and pays only for large ones


def open_scaled(path: Path, size: tuple[int, int], image_size: tuple[int, int]) -> Image.Image:
    """Read the image at the size that `letterbox` gives it."""
    least = max(_LEAST_DECODED, *image_size)
    image = open_rgb(path, at_least=fitted_size(size, (least, least)))
    return Image.fromarray(resized(image, *fitted_size(size, image_size)))


def find_letterboxed(
    pictures: Sequence[Picture],
    image_size: tuple[int, int],
    multiple: int,
    device: torch.device,
    predict: Callable[[Batch], list[Prediction]],
) -> list[Prediction]:
    """Return `predict`'s boxes in each picture's own pixels. Each is padded as it would be alone."""
    by_shape: dict[tuple[int, ...], list[int]] = {}
    for index, picture in enumerate(pictures):
        shape = tuple(_rounded_up(side, multiple) for side in fitted_size(picture.image.size, image_size))
        by_shape.setdefault(shape, []).append(index)
    found: dict[int, Prediction] = {}
    for shape, same in by_shape.items():
        most = max(1, _CPU_PIXELS // math.prod(shape)) if device.type == "cpu" else len(same)
        for group in (same[start : start + most] for start in range(0, len(same), most)):
            framed = letterbox([pictures[index].image for index in group], image_size, multiple)
            found.update(zip(group, framed.restore(predict(framed.batch.to(device))), strict=True))
    return [found[index] for index in range(len(pictures))]


def letterbox(images: Sequence[Image.Image], image_size: tuple[int, int], multiple: int) -> Framed:
    """Scale each image to fit, and centre it in the least grey rectangle whose sides are such multiples.

    The grey counts as image in the batch's `sizes`, since a YOLO finds objects from those cells too.
    """
    sizes = np.array([image.size for image in images])
    fitted = np.array([fitted_size(image.size, image_size) for image in images])
    width, height = (_rounded_up(side, multiple) for side in fitted.max(0))
    offsets = ((width, height) - fitted) // 2
    pixels = np.full((len(images), height, width, 3), PADDING_GREY, np.uint8)
    for row, image, (across, down), (left, top) in zip(pixels, images, fitted, offsets, strict=True):
        row[top : top + down, left : left + across] = resized(image, int(across), int(down))
    return Framed(_unlabelled(pixels), sizes, fitted / sizes, offsets)


def stretch(images: Sequence[Image.Image], side: int, multiple: int) -> Framed:
    """Stretch each image to fill a square, as RT-DETR takes it."""
    side, sizes = _rounded_up(side, multiple), np.array([image.size for image in images])
    pixels = np.stack([resized(image, side, side) for image in images])
    return Framed(_unlabelled(pixels), sizes, side / sizes, np.zeros_like(sizes))


def unit_pixels(pixels: Tensor) -> Tensor:
    """Scale the pixels to between 0 and 1, with the channels last in memory."""
    return pixels.contiguous(memory_format=torch.channels_last) / 255


def resized(image: Image.Image, width: int, height: int) -> np.ndarray:
    """Resize bilinearly to [height, width, 3]. Pillow would smooth too, which moves a YOLO's scores."""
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


def _rounded_up(side: int, multiple: int) -> int:
    return math.ceil(side / multiple) * multiple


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
