"""Letting the rows of new classes learn faster than the pretrained weights around them."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from tgrd.detectors.base import Detector
from tgrd.detectors.yolo.blueprint import class_branches
from tgrd.detectors.yolo.detector import Yolo
from tgrd.merging.settings import Recipe


def row_rates(student: Detector, new: Sequence[str], recipe: Recipe) -> dict[nn.Parameter, Tensor]:
    """Return each row's rate: `new_rows` for the classes `new`, and `head` in a YOLO's class branch."""
    rates: dict[nn.Module, Tensor] = {}
    if isinstance(student, Yolo) and recipe.head != 1:
        for layer in nn.ModuleList(class_branches(student.head)).modules():
            if isinstance(layer, nn.Conv2d):
                rates[layer] = layer.weight.new_full((layer.out_channels,), recipe.head)
    for layer, is_new in rows_of(student, new).items() if new else ():
        rates[layer] = torch.where(is_new, recipe.new_rows, rates.get(layer, 1.0))
    return {
        weight: rate.view(-1, *[1] * (weight.dim() - 1))
        for layer, rate in rates.items()
        for weight in layer.parameters()
    }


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
