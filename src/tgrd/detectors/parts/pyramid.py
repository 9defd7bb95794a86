"""What the four FPN families share: backbone and neck, freezing, and a head that grows by class name."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torchvision.ops import FeaturePyramidNetwork
from torchvision.ops.feature_pyramid_network import ExtraFPNBlock

from tgrd.config.architecture import Architecture
from tgrd.data.batch import Batch
from tgrd.detectors.base import Departures, Detector, Features, Spec, Top
from tgrd.detectors.parts.backbone_weights import load_weights
from tgrd.detectors.parts.backbones import build_body, norm_layer, stride_as_caffe


class _TopLevels(ExtraFPNBlock):
    def __init__(self, count: int, top: Top, body_channels: int, width: int, has_relu: bool) -> None:
        super().__init__()
        self._count, self._top, self._has_relu = count, top, has_relu
        for index in range(0 if top == "pool" else count):
            conv = nn.Conv2d(body_channels if top == "c5" and not index else width, width, 3, 2, 1)
            nn.init.kaiming_uniform_(conv.weight, a=1)
            nn.init.zeros_(conv.get_parameter("bias"))
            self.add_module(f"p{6 + index}", conv)

    def forward(self, neck: list[Tensor], body: list[Tensor], names: list[str]) -> tuple[list, list]:
        level = body[-1] if self._top == "c5" else neck[-1]
        for index in range(self._count):
            name = f"p{6 + index}"
            if self._top == "pool":
                level = nn.functional.max_pool2d(level, 1, 2)
            else:
                level = _halve(self.get_submodule(name), level.relu() if index and self._has_relu else level)
            neck, names = [*neck, level], [*names, name]
        return neck, names


def _halve(conv: nn.Module, level: Tensor) -> Tensor:
    """On a CPU, a strided bf16 convolution of a map one cell wide gets garbage in its weight's gradient."""
    if level.dtype == torch.float32 or level.device.type != "cpu" or level.shape[-1] > 1:
        return conv(level)
    with torch.autocast("cpu", enabled=False):
        return conv(level.float()).to(level.dtype)


class Pyramid(nn.Module):
    """Backbone and FPN, with torchvision's parameter names."""

    scale: Tensor
    shift: Tensor

    def __init__(
        self,
        architecture: Architecture,
        strides: Sequence[int],
        top: Top,
        has_norm: bool,
        has_relu: bool,
        departures: Departures,
    ) -> None:
        super().__init__()
        body, width = build_body(architecture, strides[0]), architecture.width
        self.body = body.network
        if departures.caffe_strides:
            stride_as_caffe(self.body)
        self.fpn = FeaturePyramidNetwork(
            list(body.channels.values()),
            width,
            _TopLevels(sum(stride > 32 for stride in strides), top, body.channels[32], width, has_relu),
            norm_layer(architecture) if has_norm else None,
        )
        if architecture.is_mmdetection:
            start_from_xavier(self.fpn)
        self._strides = strides
        for index in range(len(strides), len(body.channels)):  # these only feed the finer levels
            self.fpn.layer_blocks[index] = nn.Identity()
        for module in body.up_to(architecture.frozen_stride):
            for parameter in module.parameters(recurse=False):
                parameter.requires_grad_(False)
        self.fixed_norms = {
            f"body.{name}"
            for name, module in self.body.named_modules()
            if isinstance(module, _BatchNorm) and not module.weight.requires_grad
        }
        mean, std = torch.tensor(departures.mean or body.mean), torch.tensor(departures.std or body.std)
        self.register_buffer("scale", 1 / (255 * std), persistent=False)
        self.register_buffer("shift", -mean / std, persistent=False)

    def forward(self, batch: Batch) -> Features:
        # Whole rows at a time: broadcasting over three interleaved channels is several times slower.
        rows, width = batch.pixels.permute(0, 2, 3, 1).flatten(2).float(), batch.pixels.shape[-1]
        rows = torch.addcmul(self.shift.repeat(width), rows, self.scale.repeat(width))
        if batch.is_padded:
            rows.masked_fill_(~batch.valid(1, batch.pixels.shape)[:, 0].repeat_interleave(3, -1), 0)
        maps = self.body(rows.unflatten(2, (width, 3)).permute(0, 3, 1, 2))
        levels = self.fpn(maps if isinstance(maps, dict) else dict(enumerate(maps))).values()
        return dict(zip(self._strides, levels, strict=False))


def start_from_xavier(layers: nn.Module) -> None:
    """Initialise convolutions and linear layers as MMDetection does those of an FPN and of a box head."""
    for layer in layers.modules():
        if isinstance(layer, nn.Conv2d | nn.Linear):
            nn.init.xavier_uniform_(layer.weight)
            nn.init.zeros_(layer.get_parameter("bias"))


class PyramidDetector(Detector):
    """A subclass adds its head, then calls `_settle`."""

    nms_iou: float

    def __init__(
        self, spec: Spec, strides: tuple[int, ...], top: Top, has_norm: bool = False, has_relu: bool = True
    ) -> None:
        """`has_norm` puts norm layers in the FPN, and `has_relu` a ReLU between its strides 64 and 128."""
        super().__init__(spec)
        self.strides = spec.architecture.strides or strides
        self.departures = departures = spec.departures or Departures()
        if departures.nms_iou is not None:
            self.nms_iou = departures.nms_iou
        if departures.top_relu is not None:
            has_relu = departures.top_relu
        top = departures.top or top
        self.backbone = Pyramid(spec.architecture, self.strides, top, has_norm, has_relu, departures)

    def _settle(self, trains_affine: bool = False) -> None:
        """With `trains_affine`, frozen norm above `frozen_stride` still learns its scale and shift."""
        self._fixed_norms = [f"backbone.{name}" for name in sorted(self.backbone.fixed_norms)]
        if self.spec.architecture.norm == "frozen":
            self._fixed_norms = [name for name, part in self.named_modules() if isinstance(part, _BatchNorm)]
        for name in [] if trains_affine else self._fixed_norms:
            self.get_submodule(name).requires_grad_(False)
        self.to(memory_format=torch.channels_last)
        self.train()

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for name in self._fixed_norms:
            self.get_submodule(name).training = False
        return self

    @property
    def channels(self) -> dict[int, int]:
        return dict.fromkeys(self.strides, self.spec.architecture.width)

    def features(self, batch: Batch) -> Features:
        return self.backbone(batch)

    def _levels(self, features: Features) -> list[Tensor]:
        return [features[stride] for stride in self.strides]

    def load_backbone(self, source: Path | None) -> None:
        load_weights(self.backbone.body, self.spec.architecture.backbone, source)

    def drop_backbone(self) -> None:
        """Keep only the head, which will be given another network's features."""
        del self.backbone
        self._fixed_norms = [name for name in self._fixed_norms if not name.startswith("backbone.")]

    @abstractmethod
    def _class_layers(self) -> dict[str, tuple[int, int]]:
        """List each layer with class rows, its groups of rows, and the slots before the first class."""

    def with_classes(self, classes: Sequence[str]) -> Self:
        family: Callable[..., Self] = type(self)
        grown = family(self.spec.model_copy(update={"classes": tuple(classes)}))
        grown.to(self.backbone.scale.device)
        weights, fresh = self.state_dict(), grown.state_dict()
        known = {name: row for row, name in enumerate(self.classes)}
        pairs = [(row, known[name]) for row, name in enumerate(classes) if name in known]
        for layer, (groups, first) in self._class_layers().items():
            slots = [(slot, slot) for slot in range(first)] + [(a + first, b + first) for a, b in pairs]
            for key in (f"{layer}.weight", f"{layer}.bias"):
                new = fresh[key].unflatten(0, (groups, first + len(classes), -1))
                old = weights[key].unflatten(0, (groups, first + len(known), -1))
                new[:, [a for a, _ in slots]] = old[:, [b for _, b in slots]]
                weights[key] = fresh[key]
        grown.load_state_dict(weights)
        grown.history = self.history
        return grown.train(self.training)
