"""One update of the weights, with all the state that it needs."""

from typing import Any, cast

import torch
from torch import nn

from tgrd.config.training import Train
from tgrd.training.muon import AdamWithMuon
from tgrd.training.objective import Objective

Handover = dict[str, torch.Tensor]  # what one part of a schedule leaves for the next, as "KIND/weight's name"
_CARRIED = "student."  # an objective's other weights are adaptors, which each part makes anew


class Optimizer:
    """SGD or AdamW, with loss scaling for fp16, gradient clipping and an optional weight average."""

    def __init__(self, module: nn.Module, settings: Train, device: torch.device, dtype: torch.dtype) -> None:
        self._settings = settings
        self._named = {name: weight for name, weight in module.named_parameters() if weight.requires_grad}
        self._trained = list(self._named.values())
        self._is_fused = device.type in ("cpu", "cuda")
        shared: dict[str, Any] = {"fused": self._is_fused}
        rates, by_muon = (module.rates(), module.by_muon()) if isinstance(module, Objective) else ({}, set())
        self._row_rates = {weight: rate for weight, rate in rates.items() if isinstance(rate, torch.Tensor)}
        factors = {weight: rate for weight, rate in rates.items() if not isinstance(rate, torch.Tensor)}
        groups = _groups(module, self._named, settings, factors, by_muon)
        adam = AdamWithMuon if any(group["muon"] for group in groups) else torch.optim.AdamW
        self._inner: torch.optim.Optimizer = (
            torch.optim.SGD(groups, settings.lr, settings.momentum, **shared)
            if settings.optimizer == "sgd"
            else adam(groups, settings.lr, (settings.momentum, 0.999), **shared)
        )
        if settings.optimizer == "sgd" and settings.momentum:
            # Fused SGD leaves its momentum uninitialised when the first step overflows, as fp16 often does.
            for parameter in self._trained:
                self._inner.state[parameter]["momentum_buffer"] = torch.zeros_like(parameter)
        self._scaler = torch.amp.GradScaler(device.type, enabled=dtype == torch.float16)
        statistics = {name: buffer for name, buffer in module.named_buffers() if "running_" in name}
        self._averaged = self._named | statistics if settings.ema else {}
        self._live = [tensor.detach() for tensor in self._averaged.values()]
        self._average = [tensor.clone() for tensor in self._live]

    def backward(self, loss: torch.Tensor) -> None:
        self._scaler.scale(loss).backward()

    @torch.no_grad()
    def step(self, step: int, lr: float) -> None:
        for group in self._inner.param_groups:
            group["lr"] = lr * group.get("factor", 1.0)  # an older release's state has none
        # A group has one rate. So rows with rates of their own get their gradient and their step scaled.
        starts = {weight: weight.clone() for weight in self._row_rates if weight.grad is not None}
        for weight in starts:
            cast(torch.Tensor, weight.grad).mul_(self._row_rates[weight])
        if self._settings.clip:
            self._scaler.unscale_(self._inner)
            nn.utils.clip_grad_norm_(self._trained, self._settings.clip)
        self._scaler.step(self._inner)
        for weight, start in starts.items():
            weight.lerp_(start, 1 - self._row_rates[weight])
        self._scaler.update()
        self._inner.zero_grad()
        if self._average:
            decay = min(self._settings.ema, (1 + step) / (10 + step))  # forget the start quickly
            torch._foreach_lerp_(self._average, self._live, 1 - decay)

    def finish(self) -> None:
        """Leave the averaged weights in the module."""
        for live, average in zip(self._live, self._average, strict=True):
            live.copy_(average)

    def hand_over(self) -> Handover:
        """Return the student's moments, its unaveraged weights and the loss scale.

        Call it before `finish`.
        """
        state = {f"live/{name}": tensor for name, tensor in self._averaged.items()}
        for name, parameter in self._named.items():
            state |= {f"{kind}/{name}": tensor for kind, tensor in self._inner.state[parameter].items()}
        state = {key: tensor for key, tensor in state.items() if key.partition("/")[2].startswith(_CARRIED)}
        if self._scaler.is_enabled():
            state["scale"] = torch.tensor(self._scaler.get_scale())
        return {key: tensor.detach().to("cpu", copy=True) for key, tensor in state.items()}

    def take_over(self, state: Handover) -> None:
        """Go on from `hand_over`, in a module that holds what `finish` left. A grown layer starts afresh."""

        def fits(key: str, tensor: torch.Tensor) -> bool:
            return key in state and state[key].shape == tensor.shape

        for name, live in zip(self._averaged, self._live, strict=True):
            if fits(f"live/{name}", live):
                live.copy_(state[f"live/{name}"])
        kinds = ("momentum_buffer",) if self._settings.optimizer == "sgd" else ("exp_avg", "exp_avg_sq")
        for name, parameter in self._named.items():
            if fits(f"{kinds[0]}/{name}", parameter):
                own = self._inner.state[parameter]
                for kind in kinds:  # a fused step takes them to have the parameter's memory layout
                    own[kind] = torch.empty_like(parameter).copy_(state[f"{kind}/{name}"])
                if f"step/{name}" in state:
                    own["step"] = state[f"step/{name}"].to(
                        parameter.device if self._is_fused else "cpu", copy=True
                    )
        if "scale" in state and self._scaler.is_enabled():
            self._scaler.load_state_dict(self._scaler.state_dict() | {"scale": state["scale"].item()})

    def state_dict(self) -> dict[str, Any]:
        return {
            "inner": self._inner.state_dict(),
            "scaler": self._scaler.state_dict(),
            "average": self._average,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The state may come from another kind of device, whose choice of kernels is not taken over."""
        groups = [group | {"fused": self._is_fused} for group in state["inner"]["param_groups"]]
        self._inner.load_state_dict(state["inner"] | {"param_groups": groups})
        if state["scaler"]:
            self._scaler.load_state_dict(state["scaler"])
        for average, stored in zip(self._average, state["average"], strict=True):
            average.copy_(stored)


def _groups(
    module: nn.Module, named: dict[str, nn.Parameter], settings: Train, rates: dict, by_muon: set
) -> list[dict[str, Any]]:
    """Group the parameters by weight decay, by `factor` on the learning rate, and by kind of step."""
    layers = (part for part in module.modules() if isinstance(part, nn.Conv2d | nn.Linear))
    outside_norms = {id(layer.bias) for layer in layers}
    groups: dict[tuple[float, float, bool], list[nn.Parameter]] = {}
    for name, parameter in named.items():
        factor = settings.bias_lr if id(parameter) in outside_norms else 1.0
        factor *= rates.get(parameter, 1.0)
        decay = settings.bias_decay if name.rpartition(".")[2] == "bias" else 1.0
        groups.setdefault((factor, settings.weight_decay * decay, parameter in by_muon), []).append(parameter)
    return [
        {"params": own, "factor": factor, "weight_decay": decay, "muon": muon}
        for (factor, decay, muon), own in groups.items()
    ]
