"""Non-maximum suppression of rotated boxes, which torchvision lacks."""

import torch
from torch import Tensor

from tgrd.detectors.yolo.library import ultralytics

_BLOCK = 512  # rotated boxes that are compared with all the others at once


def rotated_nms(boxes: Tensor, scores: Tensor, labels: Tensor, iou: float) -> Tensor:
    """Return the rows that Ultralytics keeps of rotated boxes [D, 5], best first. It can be traced.

    A box goes if any better one of its class overlaps it, even one that goes too.
    """
    order = scores.argsort(descending=True)
    boxes, labels, ranks = boxes[order], labels[order], torch.ones_like(order).cumsum(0) - 1
    beaten = []
    for block in [ranks] if torch.jit.is_tracing() else ranks.split(_BLOCK):
        overlaps = ultralytics("utils.metrics").batch_probiou(boxes, boxes[block])
        rivals = (ranks[:, None] < block) & (labels[:, None] == labels[block])
        beaten.append((rivals & (overlaps > iou)).float().sum(0))
    return order[(torch.cat(beaten) == 0).nonzero()[:, 0]]
