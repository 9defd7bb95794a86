"""A folded YOLO's head on a CPU: classes at every cell, and boxes only at the cells that score."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tgrd.detectors.yolo.folding import FoldedConvolution, is_folded
from tgrd.detectors.yolo.loss import decode

_MOST_SURE = 0.15  # of a level's cells; past this share, the whole box branch is faster


def sure_boxes(
    level: Tensor, stride: int, class_branch: Any, box_branch: Any, score_threshold: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the image, box, score and label of each cell whose best class scores over the threshold."""
    logits = class_branch(level).permute(0, 2, 3, 1)
    sure = logits.amax(-1).sigmoid() > score_threshold
    images, rows, columns = cells = sure.nonzero(as_tuple=True)
    best, labels = logits[cells].max(-1)
    if not len(images):
        return images, logits.new_zeros(0, 4), best, labels
    if len(images) > _MOST_SURE * sure.numel() or not _is_stock(box_branch):
        regression = box_branch(level).permute(0, 2, 3, 1)[cells]
    else:
        first, second, last = box_branch
        near = F.max_pool2d(sure[:, None].float(), 3, 1, 1)[:, 0].nonzero(as_tuple=True)
        hidden = level.new_zeros(*sure.shape, len(first.forward.weight))
        hidden[near] = _at(first.forward, level.permute(0, 2, 3, 1), near)
        regression = F.linear(_at(second.forward, hidden, cells), last.weight.flatten(1), last.bias)
    centres = (torch.stack([columns, rows], 1) + 0.5) * stride
    return images, decode(regression, centres, centres.new_tensor(stride)), best.sigmoid(), labels


def _is_stock(branch: Any) -> bool:
    """Say whether it is two folded 3 × 3 convolutions and a plain one."""
    return len(branch) == 3 and all(
        is_folded(part)
        and part.forward.weight.shape[2:] == (3, 3)
        and part.forward.geometry == ((1, 1), (1, 1), (1, 1), 1)
        for part in list(branch)[:2]
    )


def _at(convolution: FoldedConvolution, values: Tensor, cells: tuple[Tensor, ...]) -> Tensor:
    """Return [P, C]: a 3 × 3 convolution of values [B, h, w, C] at P cells."""
    padded = F.pad(values, (0, 0, 1, 1, 1, 1))
    (images, rows, columns), (height, width), steps = cells, padded.shape[1:3], torch.arange(3)
    corners = (images * height + rows) * width + columns
    taps = corners[:, None] + (steps[:, None] * width + steps).flatten()
    patches = padded.flatten(0, 2).index_select(0, taps.flatten()).view(len(corners), -1)
    weight = convolution.weight.permute(0, 2, 3, 1).flatten(1)
    return convolution.activation(F.linear(patches, weight, convolution.bias))
