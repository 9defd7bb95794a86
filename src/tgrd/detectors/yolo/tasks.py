"""Decoding what the head of a segmentation, pose or oriented-box YOLO gives beside classes and boxes."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tgrd.detectors.base import Features
from tgrd.detectors.extras import Extra, Keypoints, Mask, RotatedBox, Task
from tgrd.detectors.yolo.loss import Grid


def is_yolo26(head: Any) -> bool:
    """YOLO26's heads encode keypoints and angles in another way, and make prototypes from every level."""
    return type(head).__name__.endswith("26")


def towers(head: Any) -> list[nn.Sequential]:
    """Return, for each level, the layers that give mask coefficients, keypoints or angles."""
    if last := getattr(head, "cv4_kpts", None):
        return [nn.Sequential(*tower, layer) for tower, layer in zip(head.cv4, last, strict=True)]
    return list(head.cv4)


def at_cells(branches: Iterable[nn.Module], levels: Features) -> Tensor:
    """Run each level through its own branch, and return [B, N, C] in fp32."""
    outputs = (branch(level) for branch, level in zip(branches, levels.values(), strict=True))
    return torch.cat([output.permute(0, 2, 3, 1).flatten(1, 2) for output in outputs], 1).float()


def keypoints(head: Any, raw: Tensor, grid: Grid) -> Tensor:
    """Decode [B, N, K × 2 or 3] to [B, N, K × 3]: x and y in pixels, and a confidence."""
    count, numbers = head.kpt_shape
    raw = raw.reshape(raw.shape[0], -1, count, numbers)
    steps = raw[..., :2] if is_yolo26(head) else 2 * raw[..., :2] - 0.5
    places = grid.centres[:, None] + steps * grid.strides[:, None]
    return with_confidence(torch.cat([places, raw[..., 2:].sigmoid()], -1)).flatten(2)


def with_confidence(points: Tensor) -> Tensor:
    return F.pad(points, (0, 3 - int(points.shape[-1])), value=1.0)


def rotated(head: Any, raw: Tensor, unturned: Tensor, grid: Grid) -> Tensor:
    """Return [B, N, 5] rotated boxes. Each cell's upright box is turned about the cell's centre."""
    angles = raw if is_yolo26(head) else (raw.sigmoid() - 0.25) * math.pi
    low, high, cos, sin = unturned[..., :2], unturned[..., 2:], angles.cos(), angles.sin()
    x, y = ((low + high) / 2 - grid.centres).split(1, -1)
    centres = grid.centres + torch.cat([x * cos - y * sin, x * sin + y * cos], -1)
    return torch.cat([centres, high - low, angles], -1)


def enclosing(boxes: Tensor) -> Tensor:
    """Return the corners [..., 4] of the least upright box around each rotated box [..., 5]."""
    width, height, angles = boxes[..., 2:3].abs(), boxes[..., 3:4].abs(), boxes[..., 4:]
    cos, sin = angles.cos().abs(), angles.sin().abs()
    halves = torch.cat([width * cos + height * sin, width * sin + height * cos], -1) / 2
    return torch.cat([boxes[..., :2] - halves, boxes[..., :2] + halves], -1)


def prototypes(head: Any, levels: Features) -> Tensor:
    """Return the [B, M, h, w] maps of which each mask is a weighted sum, at half the finest stride."""
    maps = list(levels.values())
    return head.proto(maps if is_yolo26(head) else maps[0]).float()


def extras_of(task: Task, values: Tensor, maps: Callable[[], Tensor], cell: float) -> tuple[Extra, ...]:
    """Wrap one image's decoded `values` [D, E]. Only a mask calls `maps`, for the image's prototypes."""
    rows = values.cpu().numpy()
    if task == "pose":
        return tuple(Keypoints(row.reshape(-1, 3)) for row in rows)
    if task == "obb":
        return tuple(map(RotatedBox, rows))
    once = functools.cache(torch.no_grad()(lambda: maps().cpu().contiguous().numpy()))

    def logits(coefficients: np.ndarray) -> np.ndarray:
        return np.tensordot(coefficients, once(), 1)

    return tuple(Mask(functools.partial(logits, row), np.zeros(2), np.full(2, cell)) for row in rows)
