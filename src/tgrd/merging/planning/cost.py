"""What a model costs to run, in floating-point operations on one image."""

import math
from collections.abc import Sequence

import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from tgrd.data.batch import Batch
from tgrd.detectors.base import Detector, Features, Teacher
from tgrd.detectors.yolo.detector import Yolo
from tgrd.merging.models.cuts import layers_of
from tgrd.merging.models.grafted import Branch, as_grafted, named_heads, trunk_of
from tgrd.merging.models.joined import DROPPED, parts_of
from tgrd.merging.models.stock_layers import class_layers


def has_layers(model: Teacher) -> bool:
    """Tell whether the model gives more than boxes, so that it can be cut and trained."""
    return all(isinstance(trunk_of(part), Detector) for part, _ in parts_of(model))


def blank(detector: Detector) -> Batch:
    size = detector.spec.image_size
    return detector.frame([detector.grey_picture().image], size).batch.to(detector.device)


def flops(model: Teacher) -> int:
    """Count a model, with each network at its own input size."""
    return sum(_flops_of_layers(part) if has_layers(part) else part.flops() for part, _ in parts_of(model))


@torch.no_grad()
def _flops_of_layers(network: Teacher) -> int:
    whole = as_grafted(network)
    trunk, batch = whole.trunk, blank(whole.trunk)
    with FlopCounterMode(display=False) as counter:
        for head, own in zip(whole.heads, whole.features_of_heads(layers_of(trunk).maps(batch)), strict=True):
            _run_head(head, own, batch)
    return counter.get_total_flops()


@torch.no_grad()
def branch_flops(branch: Branch, trunk: Detector) -> int:
    batch = blank(trunk)
    maps = layers_of(trunk).maps(batch)
    with FlopCounterMode(display=False) as counter:
        _run_head(branch.detector, branch(maps), batch)
    return counter.get_total_flops()


def widening(
    network: Teacher, names: Sequence[str | None], classes: Sequence[str], size: tuple[int, int]
) -> int:
    """Return the FLOPs that a network gains in merged.pt, where each head scores all the merged classes."""
    total = 0
    for head, own in named_heads(network, names):
        table = [classes.index(name) if name in classes else DROPPED for name in own]
        if isinstance(head, Yolo):
            for stride, tower in zip(head.channels, head.head.cv3, strict=True):
                layers = class_layers(tower[-1], table + [DROPPED] * head.spec.dropped, len(classes))
                inner = nn.ModuleList(layers).modules()
                weights = sum(layer.weight.numel() for layer in inner if isinstance(layer, nn.Conv2d))
                total += 2 * (weights - tower[-1].weight.numel()) * math.prod(size) // stride**2
    return total


def _run_head(head: Detector, features: Features, batch: Batch) -> None:
    if isinstance(head, Yolo):
        head.outputs(features)
    else:
        head.predict(features, batch)
