"""One update of the weights, with all the state that it needs."""

from typing import Any

import torch
from torch import nn

from tgrd.config.training import Train


class Optimizer:
    """SGD or AdamW, with loss scaling for fp16, gradient clipping and an optional weight average."""

    def __init__(self, module: nn.Module, settings: Train, device: torch.device, dtype: torch.dtype) -> None:
        self._settings = settings
        self._trained = [parameter for parameter in module.parameters() if parameter.requires_grad]
        self._is_fused = device.type in ("cpu", "cuda")
        shared: dict[str, Any] = {"weight_decay": settings.weight_decay, "fused": self._is_fused}
        self._inner: torch.optim.Optimizer = (
            torch.optim.SGD(self._trained, settings.lr, settings.momentum, **shared)
            if settings.optimizer == "sgd"
            else torch.optim.AdamW(self._trained, settings.lr, (settings.momentum, 0.999), **shared)
        )
        if settings.optimizer == "sgd" and settings.momentum:
            # Fused SGD leaves its momentum uninitialised when the first step overflows, as fp16 often does.
            for parameter in self._trained:
                self._inner.state[parameter]["momentum_buffer"] = torch.zeros_like(parameter)
        self._scaler = torch.amp.GradScaler(device.type, enabled=dtype == torch.float16)
        statistics = [buffer for name, buffer in module.named_buffers() if "running_" in name]
        self._live = [tensor.detach() for tensor in self._trained + statistics] if settings.ema else []
        self._average = [tensor.clone() for tensor in self._live]

    def backward(self, loss: torch.Tensor) -> None:
        self._scaler.scale(loss).backward()

    def step(self, step: int, lr: float) -> None:
        self._inner.param_groups[0]["lr"] = lr
        if self._settings.clip:
            self._scaler.unscale_(self._inner)
            nn.utils.clip_grad_norm_(self._trained, self._settings.clip)
        self._scaler.step(self._inner)
        self._scaler.update()
        self._inner.zero_grad()
        if self._average:
            decay = min(self._settings.ema, (1 + step) / (10 + step))  # forget the start quickly
            torch._foreach_lerp_(self._average, self._live, 1 - decay)

    def finish(self) -> None:
        """Leave the averaged weights in the module."""
        for live, average in zip(self._live, self._average, strict=True):
            live.copy_(average)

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
