"""A faster twin of a model, in which each YOLO convolution, its norm and its activation are one step."""

import copy
import functools
from typing import Any, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.fusion import fuse_conv_bn_weights

Model = TypeVar("Model", bound=nn.Module)


@torch.no_grad()
def folded(model: Model) -> Model:
    """Return a twin that predicts the same to within rounding, or the model itself if it holds no YOLO.

    The model must be in evaluation mode and on its device, and is not changed. The twin shares what it does
    not fold, so drop it when the weights change. Nothing is cached.
    """
    if _is_foldable(model):
        twin, parts = copy.copy(model), model._modules
        twin.forward = FoldedConvolution(parts["conv"], parts.get("bn"), parts["act"])
        return twin
    parts = {name: None if part is None else folded(part) for name, part in model._modules.items()}
    if all(part is model._modules[name] for name, part in parts.items()):
        return model
    twin = copy.copy(model)
    twin._modules = parts
    return twin


def is_folded(block: nn.Module) -> bool:
    return isinstance(block.forward, FoldedConvolution)


def _is_foldable(block: Any) -> bool:
    return (
        block._modules.keys() - {"bn"} == {"conv", "act"}
        and type(block).__module__.startswith(("ultralytics.", "tgrd."))  # others may run them otherwise
        and isinstance(block.conv, nn.Conv2d)
        and block.conv.weight.dtype == torch.float32
    )


class FoldedConvolution:
    def __init__(self, convolution: Any, norm: Any, activation: Any) -> None:
        self.weight, self.bias, self.activation = convolution.weight, convolution.bias, activation
        if norm is not None:
            self.weight, self.bias = fuse_conv_bn_weights(
                self.weight, self.bias, norm.running_mean, norm.running_var, norm.eps, norm.weight, norm.bias
            )
        self.weight = self.weight.contiguous(memory_format=torch.channels_last)
        self.geometry = convolution.padding, convolution.stride, convolution.dilation, convolution.groups
        # The weights are not packed beforehand: with AVX2, oneDNN would unpack them again at every call.
        self._is_fused = self.weight.is_cpu and isinstance(activation, nn.SiLU) and _has_fused_kernel()

    def __call__(self, x: Tensor) -> Tensor:
        if self._is_fused:
            return _with_silu(x.float(), self.weight, self.bias, self.geometry)
        padding, stride, dilation, groups = self.geometry
        return self.activation(F.conv2d(x, self.weight, self.bias, stride, padding, dilation, groups))


def _with_silu(x: Tensor, weight: Tensor, bias: Tensor | None, geometry: tuple[Any, ...]) -> Tensor:
    return torch.ops.mkldnn._convolution_pointwise.default(x, weight, bias, *geometry, "swish", [], "")


@functools.cache
def _has_fused_kernel() -> bool:
    """Say whether this torch has oneDNN's convolution with an activation, which torch.compile uses."""
    x, weight = torch.linspace(-1, 1, 32).view(1, 2, 4, 4), torch.linspace(-1, 2, 36).view(2, 2, 3, 3)
    geometry = (1, 1), (1, 1), (1, 1), 1
    try:
        found = _with_silu(x, weight, None, geometry)
    except (AttributeError, RuntimeError, TypeError):
        return False
    return torch.allclose(found, F.silu(F.conv2d(x, weight, padding=1)), atol=1e-4)
