"""What every detector is given: the same pixels and the same boxes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import torch
from torch import Tensor

PAD_MULTIPLE = 32
NO_BOX = -1


def padded_side(side: int) -> int:
    return math.ceil(side / PAD_MULTIPLE) * PAD_MULTIPLE


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """Return the tensor on `device`.

    Only a copy to CUDA is not waited for: MPS may read memory that was freed.
    """
    return tensor.to(device, non_blocking=device.type == "cuda")


@dataclass(frozen=True, eq=False)
class Batch:
    """B images, padded at the right and bottom to a multiple of PAD_MULTIPLE, with padded boxes."""

    pixels: Tensor  # [B, 3, H, W] uint8 RGB, channels last, 0 in the padding
    sizes: tuple[tuple[int, int], ...]  # height and width of each image without padding
    boxes: Tensor  # [B, M, 4] float32 x1, y1, x2, y2; M >= 1
    labels: Tensor  # [B, M] int64 index into the trained detector's classes; real boxes first, then NO_BOX
    ignore_boxes: Tensor  # [B, I, 4] regions that are not background for their class; I may be 0
    ignore_labels: Tensor  # [B, I] int64, or NO_BOX
    indices: tuple[int, ...]  # where each image is in its dataset; negative for one from elsewhere
    seeds: tuple[int, ...]  # per image, for any sampling, so that it does not depend on the batch
    gap_boxes: Tensor | None = None  # [B, G, 4] parts of the images that are not labelled for every class
    gap_classes: Tensor | None = None  # [B, G, K] bool: the classes that each part is not labelled for
    exclusive: Tensor | None = None  # [K, K] bool: the middle of one class's box is no gap for the other

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def is_padded(self) -> bool:
        return any(size != tuple(self.pixels.shape[-2:]) for size in self.sizes)

    @cached_property
    def size_tensor(self) -> Tensor:
        """[B, 2] int64: `sizes` beside the pixels, copied once."""
        return send(torch.tensor(self.sizes), self.pixels.device)

    def valid(self, stride: int, shape: tuple[int, ...]) -> Tensor:
        """Return [B, 1, h, w] bool: the cells of a map at this stride that cover some of the image."""
        device = self.pixels.device
        sizes = self.size_tensor.view(-1, 2, 1, 1, 1)
        rows = torch.arange(shape[-2], device=device).view(-1, 1) * stride
        columns = torch.arange(shape[-1], device=device) * stride
        return (rows < sizes[:, 0]) & (columns < sizes[:, 1])

    def unlabelled(self, points: Tensor) -> Tensor | None:
        """Tell [B, N, K] of which classes nothing is known at points [N, 2] or [B, N, 2], if of any."""
        if self.gap_boxes is None or self.gap_classes is None:
            return None
        (low, high), points = self.gap_boxes[:, None].split(2, -1), points[..., None, :]
        inside = ((low <= points) & (points < high)).all(-1)  # [B, N, G]
        gaps = inside.float() @ self.gap_classes.float() > 0
        if self.exclusive is None:
            return gaps
        low, high = self.boxes[:, None].split(2, -1)
        central = ((points - (low + high) / 2).abs() <= (high - low) / 4).all(-1)  # [B, N, M]
        ruled_out = self.exclusive[self.labels.clamp(min=0)] & (self.labels != NO_BOX)[..., None]
        return gaps & (central.float() @ ruled_out.float() == 0)

    def to(self, device: torch.device) -> Batch:
        return self._map(lambda tensor: send(tensor, torch.device(device)))

    def pin_memory(self) -> Batch:
        """Called by torch's DataLoader."""
        return self._map(Tensor.pin_memory)

    def _map(self, move: Callable[[Tensor], Tensor]) -> Batch:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        moved: dict = {name: move(value) for name, value in values.items() if isinstance(value, Tensor)}
        return replace(self, **moved)
