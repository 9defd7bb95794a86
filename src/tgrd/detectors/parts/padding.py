"""Treating each image of a batch as if it were alone, padded only to its own multiple of 32."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from tgrd.data.batch import PAD_MULTIPLE, Batch

Maps = dict[int, Tensor]  # stride -> [B, C, h, w]; the pixels have stride 1


def own_cells(batch: Batch, maps: Maps) -> Tensor | None:
    """Return [B, cells] bool over all maps: the cells that an image would have alone.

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
    return torch.cat(masks, 1)


def run_alone(layers: Callable[[Maps], Maps], maps: Maps, batch: Batch, fill: str = "constant") -> Maps:
    """Run `layers` once for each padded size in the batch, on those images' own cells.

    Neither a convolution nor a group norm then sees what a larger image adds to a smaller one.
    The results are padded again, in torch's mode `fill`, and are in the batch's order.
    """
    if not _has_shared_padding(batch):
        return layers(maps)
    sizes = _own_sizes(batch)
    # Split once: indexing the batch would make a gradient of the whole batch's size for every image.
    images = {stride: level.split(1) for stride, level in maps.items()}
    results: dict[int, dict[int, Tensor]] = {}
    for size in dict.fromkeys(sizes):
        rows = [row for row, own in enumerate(sizes) if own == size]
        cropped = {
            stride: _joined([_cropped(parts[row], size, stride) for row in rows])
            for stride, parts in images.items()
        }
        for stride, level in layers(cropped).items():
            height, width = (math.ceil(side / stride) for side in batch.pixels.shape[-2:])
            padded = functional.pad(level, (0, width - level.shape[-1], 0, height - level.shape[-2]), fill)
            results.setdefault(stride, {}).update(zip(rows, padded.split(1), strict=True))
    return {stride: _joined([parts[row] for row in sorted(parts)]) for stride, parts in results.items()}


def _own_sizes(batch: Batch) -> list[tuple[int, ...]]:
    return [tuple(math.ceil(side / PAD_MULTIPLE) * PAD_MULTIPLE for side in size) for size in batch.sizes]


def _has_shared_padding(batch: Batch) -> bool:
    if torch.jit.is_tracing():  # an exported graph takes one image
        return False
    return any(size != batch.pixels.shape[-2:] for size in _own_sizes(batch))


def _cropped(level: Tensor, size: tuple[int, ...], stride: int) -> Tensor:
    return level[..., : math.ceil(size[0] / stride), : math.ceil(size[1] / stride)]


def _joined(images: Sequence[Tensor]) -> Tensor:
    """Return one batch with its channels last, whatever the layout of its parts."""
    return torch.cat([image.permute(0, 2, 3, 1) for image in images]).permute(0, 3, 1, 2)
