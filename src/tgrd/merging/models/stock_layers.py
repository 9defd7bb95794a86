"""Small sums and maxima, spelled with layers that every Ultralytics 8.3 and 8.4 has and can export."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tgrd.detectors.yolo.library import ultralytics
from tgrd.merging.models.joined import DROPPED

NEVER = -30.0  # a logit whose sigmoid is 0 for every purpose
_SHARPNESS = 1000.0  # a softmax of logits times this picks the highest, and still fits in fp16


@torch.no_grad()
def linear(weight: Tensor, bias: Tensor | None = None) -> nn.Conv2d:
    """Return the 1 × 1 convolution that multiplies each cell by `weight` [out, in]."""
    layer: Any = nn.Conv2d(weight.shape[1], weight.shape[0], 1)
    layer.weight.copy_(weight[..., None, None])
    layer.bias.copy_(torch.zeros(len(weight)) if bias is None else bias)
    return layer


def mixed(last: Any, mix: Tensor, shift: Tensor | None = None) -> nn.Conv2d:
    """Return one convolution that gives `mix` [out, in] times the output of `last`, plus `shift`."""
    return linear(mix @ last.weight.flatten(1).cpu(), mix @ last.bias.cpu() + (0 if shift is None else shift))


def constant(width: int, values: Tensor) -> nn.Sequential:
    """Return layers that give `values` at every cell of a map with `width` channels, at almost no cost."""
    return nn.Sequential(linear(torch.zeros(1, width)), linear(torch.zeros(len(values), 1), values))


def residual(*layers: nn.Module) -> nn.Module:
    """Return a block that adds its input to what the layers make of it."""
    block = ultralytics("nn.modules").Bottleneck(2, 2)
    block.cv1, block.cv2 = nn.Sequential(*layers), nn.Identity()
    return block


def distances(bins: int) -> list[nn.Module]:
    """Return layers that turn four distributions over `bins` into their means, and keep the map's shape."""
    means = torch.block_diag(*[torch.arange(bins).float()] * 4)
    return [nn.Unflatten(1, (4, bins)), nn.Softmax(2), nn.Flatten(1, 2), linear(means)]


def class_layers(last: Any, table: Sequence[int], count: int) -> list[nn.Module]:
    """Return what replaces a head's last class convolution, so that it scores all `count` merged classes.

    `table` gives each row's class. Rows that share a class give their highest logit. A cell that a dropped
    row wins gives nothing, as with stock's `classes=`, and does not go to the runner-up.
    """
    size, between = len(table), []
    if DROPPED in table:
        is_dropped = torch.tensor([[float(index == DROPPED) for index in table]])
        winner = [linear(_SHARPNESS * torch.eye(size)), nn.Softmax(1)]
        lead = [linear(is_dropped, torch.tensor([-0.5])), nn.ReLU()]  # 0 also where a kept row barely wins
        between.append(residual(*winner, *lead, linear(torch.full((size, 1), 20 * NEVER))))
    groups = [[row for row, own in enumerate(table) if own == index] for index in range(count)]
    while pairs := [pair for rows in groups for pair in zip(rows[::2], rows[1::2], strict=False)]:
        first, second = (torch.eye(size)[list(rows)] for rows in zip(*pairs, strict=True))
        between.append(residual(linear(second - first), nn.ReLU(), linear(first.T)))  # a + max(0, b - a)
        groups = [rows[::2] for rows in groups]
    mix, shift = torch.zeros(count, size), torch.full((count,), NEVER)
    for index, rows in enumerate(groups):
        if rows:
            mix[index, rows[0]], shift[index] = 1, 0
    return [last, *between, linear(mix, shift)] if between else [mixed(last, mix, shift)]


class StockLayers:
    """The layers of a stock network in the making, each of which names the earlier ones that it reads."""

    def __init__(self) -> None:
        self.layers: list[Any] = []

    def add(self, layer: Any, sources: int | list[int]) -> int:
        """Append a layer, and return its number."""
        layer.i, layer.f = len(self.layers), sources
        layer.type, layer.np = type(layer).__name__, sum(weight.numel() for weight in layer.parameters())
        self.layers.append(layer)
        return layer.i

    def concatenate(self, sources: list[int]) -> int:
        return sources[0] if len(sources) == 1 else self.add(ultralytics("nn.modules").Concat(1), sources)
