"""Depthwise convolutions that train quickly on a CPU, where torch's weight gradient is most of a step."""

import itertools
from typing import Any

import torch
from timm.layers import Conv2dSame, pad_same
from torch import Tensor, nn
from torch.nn import functional


class _Convolve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, padded: Tensor, weight: Tensor, stride: tuple[int, int]) -> Tensor:
        ctx.save_for_backward(padded, weight)
        ctx.stride = stride
        return functional.conv2d(padded, weight, stride=stride, groups=len(weight))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        (padded, weight), (down, across) = ctx.saved_tensors, ctx.stride
        padded, gradient, layout = padded.float(), gradient.float(), (ctx.stride, (0, 0), (1, 1))
        to_input, _, _ = torch.ops.aten.convolution_backward(
            gradient, padded, weight.float(), None, *layout, False, (0, 0), len(weight), (True, False, False)
        )
        padded, gradient = (maps.permute(0, 2, 3, 1) for maps in (padded, gradient))
        height, width = gradient.shape[1:3]
        taps = [
            (padded[:, y::down, x::across][:, :height, :width] * gradient).sum((0, 1, 2))
            for y, x in itertools.product(*map(range, weight.shape[2:]))
        ]
        return to_input, torch.stack(taps, 1).view(weight.shape), None


class _Depthwise(nn.Conv2d):
    def forward(self, maps: Tensor) -> Tensor:
        if maps.device.type != "cpu" or not (self.training and self.weight.requires_grad):
            return super().forward(maps)
        rows, columns = map(int, self.padding)
        if isinstance(self, Conv2dSame):
            padded = pad_same(maps, self.kernel_size, self.stride)
        else:
            padded = functional.pad(maps, (columns, columns, rows, rows))
        convolved = _Convolve.apply(padded, self.weight.to(maps.dtype), self.stride)
        return convolved if self.bias is None else convolved + self.bias.to(convolved.dtype).view(-1, 1, 1)


class _DepthwiseSame(_Depthwise, Conv2dSame):
    pass


def speed_up_depthwise(network: nn.Module) -> None:
    """Parameters, their names and the results stay as they are."""
    faster = {nn.Conv2d: _Depthwise, Conv2dSame: _DepthwiseSame}
    for conv in network.modules():
        if not isinstance(conv, nn.Conv2d) or type(conv) not in faster:
            continue
        is_plain = (
            conv.dilation == (1, 1) and conv.padding_mode == "zeros" and isinstance(conv.padding, tuple)
        )
        if is_plain and conv.groups == conv.in_channels == conv.out_channels:
            conv.__class__ = faster[type(conv)]
