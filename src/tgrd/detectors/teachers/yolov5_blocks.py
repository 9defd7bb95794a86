"""The blocks of classic YOLOv5, built from a description of their parts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from pydantic import field_validator
from torch import Tensor, nn

from tgrd.config.section import Section
from tgrd.detectors.parts.layers import Layer


def _chain(block: Any, x: Tensor) -> Tensor:
    """Run its parts in the order of their numbers. A model file sorts them as text, with 10 before 2."""
    y = x
    for _, part in sorted(block.named_children(), key=lambda named: (len(named[0]), named[0])):
        y = part(y)
    return x + y if block.add else y


def _convolution(block: Any, x: Tensor) -> Tensor:
    x = block.conv(x)
    return block.act(block.bn(x) if hasattr(block, "bn") else x)


def _c3(block: Any, x: Tensor) -> Tensor:
    return block.cv3(torch.cat([block.m(block.cv1(x)), block.cv2(x)], 1))


def _csp(block: Any, x: Tensor) -> Tensor:
    halves = block.cv3(block.m(block.cv1(x))), block.cv2(x)
    return block.cv4(block.act(block.bn(torch.cat(halves, 1))))


def _parallel_pools(block: Any, x: Tensor) -> Tensor:
    x = block.cv1(x)
    return block.cv2(torch.cat([x, *(pool(x) for pool in block.m.children())], 1))


def _serial_pools(block: Any, x: Tensor) -> Tensor:
    pooled = [block.cv1(x)]
    for _ in range(3):
        pooled.append(block.m(pooled[-1]))
    return block.cv2(torch.cat(pooled, 1))


def _focus(block: Any, x: Tensor) -> Tensor:
    return block.conv(torch.cat([x[..., row::2, column::2] for column in (0, 1) for row in (0, 1)], 1))


def _ghost(block: Any, x: Tensor) -> Tensor:
    half = block.cv1(x)
    return torch.cat([half, block.cv2(half)], 1)


# What each class of the YOLOv5 repository does with its parts.
BLOCKS: dict[str, Callable[[Any, Any], Tensor]] = {
    **dict.fromkeys(("Sequential", "ModuleList", "Bottleneck", "CrossConv"), _chain),
    **dict.fromkeys(("Conv", "DWConv"), _convolution),
    **dict.fromkeys(("C3", "C3x", "C3SPP", "C3Ghost"), _c3),
    "BottleneckCSP": _csp,
    "SPP": _parallel_pools,
    "SPPF": _serial_pools,
    "Focus": _focus,
    "GhostConv": _ghost,
    "GhostBottleneck": lambda block, x: block.conv(x) + block.shortcut(x),
    "Proto": lambda block, x: block.cv3(block.cv2(block.upsample(block.cv1(x)))),
    "Concat": lambda block, maps: torch.cat(maps, 1),
}


class BlockPlan(Section):
    kind: str
    parts: dict[str, BlockPlan | Layer]
    add: bool  # the input is added to the output

    @field_validator("kind")
    @classmethod
    def _is_known(cls, kind: str) -> str:
        if kind not in BLOCKS:
            raise ValueError("not a known block")
        return kind

    def build(self) -> nn.Module:
        return Block(self)


class Block(nn.Module):
    def __init__(self, plan: BlockPlan) -> None:
        super().__init__()
        self.kind, self.add = plan.kind, plan.add
        for name, part in plan.parts.items():
            self.add_module(name, part.build())

    def forward(self, x: Any) -> Tensor:
        return BLOCKS[self.kind](self, x)
