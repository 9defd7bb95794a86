"""Muon, which moves a weight matrix equally far in all the directions of its momentum.

It is from Jordan et al., 2024, scaled to AdamW's step as in Liu et al., 2025. torch's own Muon takes no
convolution, and works in bf16, which most CPUs only emulate.
"""

from typing import Any

import torch
from torch import Tensor

_POLYNOMIAL = (3.4445, -4.775, 2.0315)  # five rounds of it bring a singular value to between 0.7 and 1.2
_ADAM_STEP = 0.2  # the usual root mean square of AdamW's update


class AdamWithMuon(torch.optim.AdamW):
    """AdamW, except that a parameter group with `muon` set takes Muon's steps."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._step_supports_amp_scaling = False  # so a loss scaler skips the whole step after an overflow

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in (group for group in self.param_groups if group.get("muon")):
            momentum = group["betas"][0]
            for weight in (weight for weight in group["params"] if weight.grad is not None):
                state = self.state[weight]
                if not state:
                    state.update(step=torch.zeros(()), exp_avg=torch.zeros_like(weight))
                state["exp_avg"].lerp_(weight.grad, 1 - momentum)
                update = orthogonalised(weight.grad.lerp(state["exp_avg"], momentum).flatten(1))
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(
                    update.reshape(weight.shape), alpha=group["lr"] * _ADAM_STEP * max(update.shape) ** 0.5
                )
                weight.grad = None  # AdamW passes it over
        super().step()


def orthogonalised(matrix: Tensor) -> Tensor:
    """Return the matrix with each singular value made about 1, by Newton-Schulz rounds on its Gram matrix."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    first, second, third = _POLYNOMIAL
    matrix = matrix / (matrix.norm() + 1e-12)
    gram, factors = matrix @ matrix.T, list[Tensor]()
    for _ in range(5):
        if factors:
            gram = factors[-1] @ gram @ factors[-1]
        factors.append(torch.addmm(gram, gram, gram, beta=second, alpha=third))
        factors[-1].diagonal().add_(first)
    return torch.linalg.multi_dot([*reversed(factors), matrix])
