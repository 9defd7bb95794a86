"""The 1×1 convolution with a bias that best turns one map into another, by ridge regression."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from tgrd.method.alignment import cells
from tgrd.runtime.processes import sum_over_processes


@dataclass(frozen=True)
class Fit:
    weight: Tensor  # [target's channels, source's]
    bias: Tensor
    unexplained: float  # share of the target's variance

    @torch.no_grad()
    def copy_to(self, convolution: nn.Module) -> None:
        convolution.get_parameter("weight").copy_(self.weight[..., None, None])
        convolution.get_parameter("bias").copy_(self.bias)


class Regression:
    """Keeps only sums, so any number of batches can be added."""

    def __init__(self) -> None:
        self._sums = [torch.zeros(())] * 6

    def add(self, source: Tensor, target: Tensor, valid: Tensor | None = None) -> None:
        """Maps [B, C, h, w] of one size. `valid` [B, 1, h, w] is false in the padding."""
        x, y = cells(source.float()), cells(target.float())
        if valid is not None:
            kept = valid.flatten().bool()
            x, y = x[kept], y[kept]
        moments = (x.new_tensor(len(x)), x.sum(0), y.sum(0), x.T @ x, x.T @ y, y.square().sum())
        self._sums = [
            total + moment.cpu().double() for total, moment in zip(self._sums, moments, strict=True)
        ]

    def pool(self) -> None:
        """Take in what the other processes added."""
        self._sums = [sum_over_processes(total) for total in self._sums]

    def solve(self, ridge: float) -> Fit:
        """`ridge` is relative to a channel's mean variance."""
        x_mean, y_mean, xx, xy, yy = (total / self._sums[0] for total in self._sums[1:])
        gram, cross = xx - x_mean.outer(x_mean), xy - x_mean.outer(y_mean)
        penalty = (ridge * gram.diagonal().mean() + 1e-12) * torch.eye(len(gram))
        weight = torch.linalg.solve(gram + penalty, cross)
        explained = (weight * cross).sum() / (yy - y_mean.square().sum()).clamp(min=1e-12)
        return Fit(weight.T.float(), (y_mean - x_mean @ weight).float(), 1 - explained.item())
