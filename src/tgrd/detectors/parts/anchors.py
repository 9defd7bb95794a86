"""Anchor boxes for all levels, made once for each size of batch."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from tgrd.config.architecture import Architecture
from tgrd.data.batch import Batch, send


@dataclass(frozen=True)
class Anchors:
    """N anchors, ordered by level, row, column and shape. Shared between calls: never change them."""

    boxes: Tensor  # [N, 4], stored by column so that each coordinate is contiguous
    centres: Tensor  # [N, 2], likewise
    strides: Tensor  # [N]
    levels: Tensor  # [N] int64
    counts: tuple[int, ...]  # on each level
    neighbours: Tensor  # [cells, 9] int64: the 3×3 cells around each; beyond the map, the number of cells


@dataclass(frozen=True)
class AnchorLayout:
    strides: tuple[int, ...]
    size: float  # in strides
    scales: tuple[float, ...] = (1.0,)
    ratios: tuple[float, ...] = (1.0,)
    # torchvision spaces anchors by image side // map side, which is less than the stride where that
    # does not divide the image. Its weights have learned this.
    even_spacing: bool = False
    whole_pixels: bool = True  # torchvision rounds an anchor's sides, and MMDetection does not
    offset: float = 0.0  # of an anchor's centre from its cell's corner, in strides

    @property
    def per_cell(self) -> int:
        return len(self.scales) * len(self.ratios)

    def on(self, levels: Sequence[Tensor], batch: Batch) -> Anchors:
        shapes = tuple(tuple(level.shape[-2:]) for level in levels)
        is_tracing = torch.compiler.is_compiling() or torch.jit.is_tracing()
        make = _make if is_tracing else _remembered
        return make(self, shapes, tuple(batch.pixels.shape[-2:]), levels[0].device)


def anchor_layout(shape: Architecture, strides: tuple[int, ...], size: float, scales: tuple) -> AnchorLayout:
    """Lay out RetinaNet's or an RPN's anchors. Their `size` and `scales` hold where `shape` sets none."""
    return AnchorLayout(
        strides,
        shape.anchor_size or size,
        shape.anchor_scales or scales,
        shape.anchor_ratios,
        even_spacing=shape.is_mmdetection,
        whole_pixels=not shape.is_mmdetection,
    )


def _make(layout: AnchorLayout, shapes: tuple, image: tuple, device: torch.device) -> Anchors:
    boxes, strides, levels = [], [], []
    at_origin = send(torch.stack([_at_origin(layout, stride) for stride in layout.strides]), device)
    for level, (stride, shape) in enumerate(zip(layout.strides, shapes, strict=True)):
        rows, columns = (
            torch.arange(cells, device=device) * (stride if layout.even_spacing else side // cells)
            for cells, side in zip(shape, image, strict=True)
        )
        y, x = torch.meshgrid(rows, columns, indexing="ij")
        shifts = torch.stack([x, y, x, y], -1).reshape(-1, 1, 4)
        boxes.append((shifts + at_origin[level]).flatten(0, 1).float())
        strides.append(torch.full_like(boxes[-1][:, 0], stride))
        levels.append(torch.full_like(boxes[-1][:, 0], level, dtype=torch.int64))
    sides_first = torch.cat(boxes).t().contiguous()
    centres = (sides_first[:2] + sides_first[2:]) / 2
    counts = tuple(level.shape[0] for level in boxes)
    return Anchors(
        sides_first.t(),
        centres.t(),
        torch.cat(strides),
        torch.cat(levels),
        counts,
        _neighbours(shapes, device),
    )


def _at_origin(layout: AnchorLayout, stride: int) -> Tensor:
    """Return [shapes, 4] the anchors of a level's first cell."""
    if layout.whole_pixels:
        sides = [max(2, int(layout.size * stride * scale)) for scale in layout.scales]
        exact = [(side / ratio**0.5 / 2, side * ratio**0.5 / 2) for ratio in layout.ratios for side in sides]
        halves = torch.tensor([[round(x), round(y)] for x, y in exact])
    else:  # in MMDetection's order of operations, since rounding decides which anchors tie for a box
        roots = torch.tensor(layout.ratios).sqrt()[:, None]
        scales = torch.tensor([layout.size * scale for scale in layout.scales])
        halves = torch.stack([stride * (1 / roots) * scales, stride * roots * scales], -1).flatten(0, 1) / 2
    return torch.cat([-halves, halves], 1) + layout.offset * stride


def _neighbours(shapes: tuple, device: torch.device) -> Tensor:
    windows, start, total = [], 0, sum(height * width for height, width in shapes)
    for height, width in shapes:
        cells = torch.arange(start, start + height * width, device=device).view(height, width)
        padded = torch.nn.functional.pad(cells, (1, 1, 1, 1), value=total)
        shifted = [padded[y : y + height, x : x + width] for y in range(3) for x in range(3)]
        windows.append(torch.stack(shifted, -1).flatten(0, 1))
        start += height * width
    return torch.cat(windows)


@lru_cache(maxsize=16)
def _remembered(layout: AnchorLayout, shapes: tuple, image: tuple, device: torch.device) -> Anchors:
    with torch.inference_mode(False):  # a training may use what an evaluation made
        return _make(layout, shapes, image, device)
