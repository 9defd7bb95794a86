"""Telling an image's own cells from those that it has only because its batch holds a larger image."""

import math

import torch
from torch import Tensor

from tgrd.data.batch import PAD_MULTIPLE, Batch, padded_side
from tgrd.detectors.base import Features


def own_cells(batch: Batch, maps: Features, per_cell: int) -> Tensor | None:
    """Return [B, cells × per_cell] bool over all maps: the anchors in cells that an image would have alone.

    None if it has them all.
    """
    if not _has_shared_padding(batch):
        return None
    # A cell under the padding's multiple belongs to the block of that size which holds it.
    masks = []
    for stride, level in maps.items():
        repeats, (height, width) = max(1, PAD_MULTIPLE // stride), level.shape[-2:]
        blocks = batch.valid(stride * repeats, (math.ceil(height / repeats), math.ceil(width / repeats)))
        cells = blocks.repeat_interleave(repeats, -2).repeat_interleave(repeats, -1)
        masks.append(cells[..., :height, :width].flatten(1))
    return torch.cat(masks, 1).repeat_interleave(per_cell, 1)


def _has_shared_padding(batch: Batch) -> bool:
    if torch.jit.is_tracing():  # an exported graph takes one image
        return False
    return any(tuple(map(padded_side, size)) != batch.pixels.shape[-2:] for size in batch.sizes)
