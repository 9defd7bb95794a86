"""Moving trained weights back towards their start, which knew what the training images lack."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

Start = dict[nn.Parameter, Tensor]  # each of a network's weights, and its value before the training


def start_of(network: nn.Module) -> Start:
    return {weight: weight.detach().clone() for weight in network.parameters()}


@torch.no_grad()
def blend(start: Start, share: float, new_rows: Mapping[nn.Module, Tensor] | None = None) -> None:
    """Move each weight this share of the way back. `new_rows` marks a layer's rows that had no start."""
    is_new = {weight: rows for layer, rows in (new_rows or {}).items() for weight in layer.parameters()}
    for weight, before in start.items():
        old = ~is_new[weight] if weight in is_new else ...
        weight[old] = weight[old].lerp(before.to(weight.device)[old], share)
