"""Letting the rows of new classes learn faster than the pretrained weights around them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from tgrd.detectors.base import Detector
from tgrd.detectors.yolo.blueprint import class_branches
from tgrd.detectors.yolo.detector import Yolo


class _Scaled(nn.Module):
    """Adam moves every number about as far, so one that is stored smaller learns faster."""

    factor: Tensor

    def __init__(self, factor: Tensor) -> None:
        super().__init__()
        self.register_buffer("factor", factor)

    def forward(self, stored: Tensor) -> Tensor:
        return stored * self.factor

    def right_inverse(self, value: Tensor) -> Tensor:
        return value / self.factor


@contextmanager
def faster_rows(student: Detector, new: Sequence[str], new_rows: float, head: float) -> Iterator[None]:
    """Multiply the rate by `new_rows` for the classes `new`, and by `head` in a YOLO's class branch."""
    rates: dict[nn.Module, Tensor] = {}  # of each output row
    if isinstance(student, Yolo) and head != 1:
        for branch in class_branches(student.head):
            layers = (layer for layer in branch.modules() if isinstance(layer, nn.Conv2d))
            rates |= {layer: layer.weight.new_full((layer.out_channels,), head) for layer in layers}
    for layer, is_new in rows_of(student, new).items() if new and new_rows != 1 else ():
        rates[layer] = torch.where(is_new, new_rows, rates.get(layer, 1.0))
    scaled = [(layer, name, value) for layer in rates for name, value in layer.named_parameters()]
    for layer, name, value in scaled:
        factor = rates[layer].view(-1, *[1] * (value.dim() - 1))
        parametrize.register_parametrization(layer, name, _Scaled(factor))
    try:
        yield
    finally:
        for layer, name, _ in scaled:
            parametrize.remove_parametrizations(layer, name)


def rows_of(detector: Detector, classes: Sequence[str]) -> dict[nn.Module, Tensor]:
    """Return each layer that has rows for these classes, with a mask of those rows.

    They are the rows that `with_classes` draws anew when the classes are taken out and put back.
    """
    others = [name for name in detector.classes if name not in classes] or [f"none of {classes}"]
    redrawn, masks = detector.with_classes(others).with_classes(detector.classes), {}
    for name, layer in detector.named_modules():
        if isinstance(layer, nn.Conv2d | nn.Linear):
            masks[layer] = (layer.weight != redrawn.get_parameter(f"{name}.weight")).flatten(1).any(1)
    return {layer: mask for layer, mask in masks.items() if mask.any()}
