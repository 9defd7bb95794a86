"""RoIAlign over a pyramid, for the same number of regions in every image. It equals torchvision's."""

import math

import torch
from torch import Tensor
from torchvision.ops import roi_align

from tgrd.detectors.base import Features
from tgrd.detectors.parts.boxes import area

BINS = 7
SAMPLES = 2  # along each side of a bin
SIDE_IN_STRIDES = 14  # FPN's rule: a region of 224 pixels is pooled at stride 16
_MAX_DENSE_CELLS = 1024


def align(level: Tensor, regions: Tensor, stride: int, aligned: bool) -> Tensor:
    """Return [R, C, 7, 7] from one level, for regions [R, 5] that start with their image's index.

    `aligned` is MMDetection's way: a cell's value lies at its middle, and a bin has a sample for each cell.
    """
    return roi_align(level, regions, BINS, 1 / stride, 0 if aligned else SAMPLES, aligned)


def pool(features: Features, boxes: Tensor, aligned: bool = False) -> Tensor:
    """Pool boxes [B, R, 4] in the image to [B × R, C, 7, 7], each from the level that suits its size."""
    finest = min(features)
    height, width = features[finest].shape[-2:]
    # No region is larger than the image, so a small image never uses its coarse levels.
    largest = finest * math.sqrt(height * width) * 1.001
    levels = {s: level for s, level in features.items() if s == finest or s * SIDE_IN_STRIDES <= largest}
    choice = (torch.log2(area(boxes).sqrt() / (SIDE_IN_STRIDES * finest)) + 1e-6).floor()
    choice = choice.clamp(0, len(levels) - 1)  # [B, R]
    if height * width <= _MAX_DENSE_CELLS and not aligned:
        return _as_product(levels, boxes, choice)
    return _by_level(levels, boxes, choice, aligned)


def _as_product(levels: Features, boxes: Tensor, choice: Tensor) -> Tensor:
    """Pooling is linear, so on a small map it is one matrix product, with a weight for every cell."""
    parts = []
    for index, (stride, level) in enumerate(levels.items()):
        height, width = level.shape[-2:]
        rows = _cell_weights(boxes[..., 1::2] / stride, height) * (choice == index)[..., None, None]
        columns = _cell_weights(boxes[..., 0::2] / stride, width)
        # Both are spread over all cells first, so that the large product runs along contiguous memory.
        rows = rows.to(level.dtype).repeat_interleave(width, -1)
        columns = columns.to(level.dtype).repeat(1, 1, 1, height)
        weights = (rows[:, :, :, None] * columns[:, :, None]).flatten(1, 3)  # [B, R × 49, h × w]
        parts.append(weights @ level.permute(0, 2, 3, 1).flatten(1, 2))
    pooled = sum(parts[1:], parts[0])
    return pooled.reshape(-1, BINS, BINS, pooled.shape[-1]).permute(0, 3, 1, 2)


def _cell_weights(spans: Tensor, cells: int) -> Tensor:
    """Return [..., 7, cells]: each cell's share in each bin along one axis, for spans [..., 2] in cells."""
    start, end = spans.split(1, -1)
    steps = (torch.arange(BINS * SAMPLES, device=spans.device) + 0.5) / (BINS * SAMPLES)
    points = start + steps * (end - start).clamp(min=1)
    offsets = points.clamp(0, cells - 1)[..., None] - torch.arange(cells, device=spans.device)
    weights = (1 - offsets.abs()).clamp(min=0) * ((points <= cells) / SAMPLES)[..., None]
    return weights[..., 0::2, :] + weights[..., 1::2, :]


def _by_level(levels: Features, boxes: Tensor, choice: Tensor, aligned: bool) -> Tensor:
    images = torch.arange(boxes.shape[0], device=boxes.device).view(-1, 1, 1).expand(-1, boxes.shape[1], 1)
    regions = torch.cat([images.float(), boxes], -1).flatten(0, 1)
    first = next(iter(levels.values()))
    pooled = first.new_zeros(regions.shape[0], first.shape[1], BINS, BINS)
    # One wait for the device, for all levels. A box that is not a number sorts last, and is left at zero.
    ends = (choice.flatten() <= torch.arange(len(levels), device=choice.device)[:, None]).sum(1)
    groups = choice.flatten().argsort(stable=True).tensor_split(ends.tolist())
    for rows, (stride, level) in zip(groups[:-1], levels.items(), strict=True):
        pooled[rows] = align(level.float(), regions[rows], stride, aligned).to(pooled.dtype)
    return pooled
