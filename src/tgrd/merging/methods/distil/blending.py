"""Taking back part of what a training changed, to trade some of the new classes' AP for the old ones'."""

from collections.abc import Sequence

import torch

from tgrd.detectors.base import Detector
from tgrd.merging.training.rates import rows_of


@torch.no_grad()
def blend(student: Detector, base: Detector, new: Sequence[str], share: float) -> None:
    """Move each weight this share of the way back to the base's. The rows of the classes `new` have none."""
    start, new_rows = base.with_classes(student.classes).to(student.device), rows_of(student, new)
    for prefix, layer in student.named_modules():
        for name, weight in layer.named_parameters(prefix, recurse=False):
            old = ~new_rows[layer] if layer in new_rows else ...
            weight[old] = weight[old].lerp(start.get_parameter(name)[old], share)
