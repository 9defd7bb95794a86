"""A faster twin of a model, in which each YOLO convolution and its frozen norm are one step."""

import copy
from typing import Any, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

Model = TypeVar("Model", bound=nn.Module)


@torch.no_grad()
def folded(model: Model, is_trained: bool = False) -> Model:
    """Return a twin that predicts the same to within rounding, or the model itself if it holds no YOLO.

    The model must be on its device, and is not changed. The twin uses the norms' running statistics. It
    folds once, so drop it when the weights change; with `is_trained` it folds at every call, and training
    it trains the model.
    """
    if _is_foldable(model):
        twin, parts = copy.copy(model), model._modules
        twin.forward = FoldedConvolution(parts["conv"], parts.get("bn"), parts["act"], is_trained)
        return twin
    parts = {
        name: None if part is None else folded(part, is_trained) for name, part in model._modules.items()
    }
    if all(part is model._modules[name] for name, part in parts.items()):
        return model
    twin = copy.copy(model)
    twin._modules = parts
    return twin


def _is_foldable(block: Any) -> bool:
    return (
        block._modules.keys() - {"bn"} == {"conv", "act"}
        and type(block).__module__.startswith(("ultralytics.", "tgrd."))  # others may run them otherwise
        and isinstance(block.conv, nn.Conv2d)
        and block.conv.weight.dtype == torch.float32
    )


class FoldedConvolution:
    def __init__(self, convolution: Any, norm: Any, activation: Any, is_trained: bool) -> None:
        self.convolution, self.norm, self.activation = convolution, norm, activation
        self.geometry = convolution.stride, convolution.padding, convolution.dilation, convolution.groups
        self.fixed = None if is_trained else self._fold()

    def __call__(self, maps: Tensor) -> Tensor:
        return self.activation(F.conv2d(maps, *(self.fixed or self._fold()), *self.geometry))

    def _fold(self) -> tuple[Tensor, Tensor | None]:
        """Return the weight and the bias of one convolution that also does the norm's work."""
        weight, bias, norm = self.convolution.weight, self.convolution.bias, self.norm
        if norm is None:
            return weight, bias
        scale = norm.weight * (norm.running_var + norm.eps).rsqrt()
        mean = norm.running_mean if bias is None else norm.running_mean - bias
        return weight * scale.view(-1, 1, 1, 1), norm.bias - mean * scale
