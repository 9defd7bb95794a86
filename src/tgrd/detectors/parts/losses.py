"""Loss parts that families share."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn import functional

_FOCAL_ALPHA = 0.25
_LEAST_LOGIT = -16.0  # below it loss and gradient are under 1e-20, and would soon be slow denormal numbers


def normalisers(*totals: Tensor) -> tuple[Tensor, ...]:
    """This process's share of each total over all processes, the total being at least 1.

    Data-parallel training averages gradients, so dividing by the share gives those of the global batch.
    """
    summed = torch.stack([total.detach().float() for total in totals])
    if not (dist.is_available() and dist.is_initialized()):
        return summed.clamp(min=1).unbind()
    dist.all_reduce(summed)
    return (summed.clamp(min=1) / dist.get_world_size()).unbind()


def count_without_objects(matches: Tensor) -> Tensor:
    """Return the images with no positive among their matches [B, N].

    MMDetection counts each as one positive.
    """
    return (matches < 0).all(1).sum()


class _BackgroundLoss(torch.autograd.Function):
    """Nearly every output is background, so its gradient is worked out in place, with no graph."""

    @staticmethod
    def forward(ctx: Any, logits: Tensor, taught: Tensor, objects: Tensor) -> tuple[Tensor, Tensor]:
        clamped = logits.contiguous().clamp(min=_LEAST_LOGIT).float()
        probability = clamped.sigmoid()
        squared = probability.log()
        softplus = clamped.sub_(squared)
        probability.mul_(taught.float()).view(-1).index_fill_(0, objects, 0)
        losses = softplus.mul_(torch.mul(probability, probability, out=squared))
        sums = losses.sum((1, 2))
        ctx.save_for_backward(losses.mul_(2).lerp_(squared, probability), objects)
        ctx.dtype = logits.dtype
        return sums, logits.flatten()[objects].float()

    @staticmethod
    def backward(ctx: Any, of_sums: Tensor, of_objects: Tensor) -> tuple[Tensor, None, None]:
        slopes, objects = ctx.saved_tensors
        gradient = slopes * of_sums[:, None, None]
        gradient.view(-1).index_copy_(0, objects, of_objects)
        return gradient.to(ctx.dtype), None, None


def background_loss(logits: Tensor, taught: Tensor, objects: Tensor) -> tuple[Tensor, Tensor]:
    """Return each image's sum [B] of −p² log(1 − p), and the logits [P] that it leaves out, both in fp32.

    `logits` is [B, N, K], `taught` a mask that broadcasts to it, and `objects` [P] indexes the flat logits.
    """
    return _BackgroundLoss.apply(logits, taught, objects)


def focal_loss(background: Tensor, object_logits: Tensor) -> tuple[Tensor, Tensor]:
    """Return the two parts of the focal loss (α 0.25, γ 2), from the results of `background_loss`."""
    objects = (-object_logits).sigmoid().square() * functional.softplus(-object_logits)
    return (1 - _FOCAL_ALPHA) * background, _FOCAL_ALPHA * objects


def distribution_focal_loss(side_logits: Tensor, distances: Tensor, margin: float = 0.1) -> Tensor:
    """DFL: the cross-entropy against the two bins around each distance, the nearer one weighing more.

    `side_logits` is [..., bins]. The distances [...] are clamped to `margin` short of the last bin.
    """
    bins = torch.arange(side_logits.shape[-1], device=side_logits.device)
    wanted = (1 - (distances.clamp(0, len(bins) - 1 - margin)[..., None] - bins).abs()).clamp(min=0)
    return -(wanted * side_logits.log_softmax(-1)).sum(-1)
