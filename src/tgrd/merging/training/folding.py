"""A frozen norm applied to its convolution's weights instead of its output, which is far larger."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch import Tensor, nn


@contextmanager
def folded_norms(model: nn.Module) -> Iterator[None]:
    """Fold the norms of Ultralytics' blocks for a while. Results and gradients change only by rounding."""
    blocks = [
        block
        for block in model.modules()
        if type(block).__name__ in ("Conv", "DWConv") and hasattr(block, "bn")
    ]
    for block in blocks:
        block.forward = partial(_forward, block)
    try:
        yield
    finally:
        for block in blocks:
            del block.forward


def _forward(block: Any, maps: Tensor) -> Tensor:
    conv, norm = block.conv, block.bn
    if norm.training:
        return block.act(norm(conv(maps)))
    scale = norm.weight * (norm.running_var + norm.eps).rsqrt()
    shift = norm.bias - norm.running_mean * scale
    return block.act(conv._conv_forward(maps, conv.weight * scale.view(-1, 1, 1, 1), shift))
