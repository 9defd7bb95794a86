"""Backbones: each gives its maps from a first stride up to 32, and declares their channels."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn
from torchvision import models
from torchvision.models._utils import IntermediateLayerGetter
from torchvision.models.resnet import Bottleneck
from torchvision.ops import Conv2dNormActivation

from tgrd.common.errors import UserError, did_you_mean
from tgrd.config.architecture import Architecture

TIMM_PREFIX = "timm:"
RESNETS = tuple(models.list_models(models, include=["resnet*", "resnext*", "wide_resnet*"]))
IMAGENET_MEAN, IMAGENET_STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
_STAGES = {4: "layer1", 8: "layer2", 16: "layer3", 32: "layer4"}
_SMALL_CHANNELS = {4: 32, 8: 64, 16: 96, 32: 128}


@dataclass(frozen=True)
class Body:
    network: nn.Module  # pixels -> a list or dict of maps, in rising stride
    channels: dict[int, int]  # of those maps
    stages: dict[int, str]  # the name of the last module at each stride
    mean: tuple[float, ...] = IMAGENET_MEAN
    std: tuple[float, ...] = IMAGENET_STD

    def up_to(self, stride: int) -> list[nn.Module]:
        """Return the modules that work at this stride or a finer one."""
        names = [name for reached, name in self.stages.items() if reached <= stride]
        if not names:
            return []
        modules = list(self.network.named_modules())
        last = max(i for i, (name, _) in enumerate(modules) if f"{dotted(name)}.".startswith(f"{names[-1]}."))
        return [module for _, module in modules[: last + 1]]


def dotted(name: str) -> str:
    """timm calls one module `stages.0` in a classifier and `stages_0` in a backbone."""
    return name.replace("_", ".")


class _GroupNorm(nn.GroupNorm):
    def forward(self, maps: Tensor) -> Tensor:
        """On a CPU the channels-last kernel is so slow on narrow groups that two copies cost less."""
        if maps.device.type != "cpu" or self.num_channels > 4 * self.num_groups:
            return super().forward(maps)
        return super().forward(maps.contiguous()).contiguous(memory_format=torch.channels_last)


def group_norm(channels: int) -> nn.GroupNorm:
    """32 groups, or fewer where a group would have a single channel."""
    return _GroupNorm(math.gcd(32, channels, max(1, channels // 2)), channels)


def norm_layer(architecture: Architecture) -> Callable[[int], nn.Module]:
    """Frozen norm is batch norm that its detector keeps in evaluation mode."""
    return group_norm if architecture.norm == "group" else partial(nn.BatchNorm2d, eps=architecture.norm_eps)


def build_body(architecture: Architecture, first_stride: int) -> Body:
    name, strides = architecture.backbone, [stride for stride in _STAGES if stride >= first_stride]
    if name.startswith(TIMM_PREFIX):
        return _timm(architecture, strides)
    network: nn.Module
    if name == "small":
        network, channels = _small(norm_layer(architecture)), _SMALL_CHANNELS
    elif name in RESNETS:
        resnet = network = models.get_model(name, weights=None, norm_layer=norm_layer(architecture))
        channels = {stride: resnet.get_parameter("fc.weight").shape[1] * stride // 32 for stride in _STAGES}
    else:
        raise UserError(
            f"`backbone` is {name!r}. Use small, timm:NAME or one of {', '.join(RESNETS)}."
            + did_you_mean(name, ["small", *RESNETS])
        )
    network = IntermediateLayerGetter(network, {_STAGES[stride]: str(stride) for stride in strides})
    stem = "stem" if name == "small" else "bn1"
    return Body(network, {stride: channels[stride] for stride in strides}, {2: stem} | _STAGES)


def stride_as_caffe(resnet: nn.Module) -> None:
    """Move each bottleneck's stride to its first convolution, where the original ResNet has it."""
    for block in resnet.modules():
        if isinstance(block, Bottleneck):
            block.conv1.stride, block.conv2.stride = block.conv2.stride, (1, 1)


def _small(norm: Callable[[int], nn.Module]) -> nn.Module:
    """Eight convolutions, to be trained from scratch on small images."""
    block = partial(Conv2dNormActivation, norm_layer=norm)
    layers, previous = {"stem": block(3, 16, stride=2)}, 16
    for stride, channels in _SMALL_CHANNELS.items():
        second = [block(channels, channels)] if stride > 4 else []
        layers[_STAGES[stride]] = nn.Sequential(block(previous, channels, stride=2), *second)
        previous = channels
    return nn.ModuleDict(layers)


def _timm(architecture: Architecture, strides: list[int]) -> Body:
    import timm

    from tgrd.detectors.parts.depthwise import speed_up_depthwise

    name = architecture.backbone.removeprefix(TIMM_PREFIX)
    if not timm.is_model(name):  # this also refuses `hf-hub:` names, which would download
        raise UserError(
            f"`backbone` is {architecture.backbone!r}, but timm has no such model."
            + (did_you_mean(name, timm.list_models()) or " See timm.list_models().")
        )
    if architecture.norm == "group":
        raise UserError(f"{architecture.backbone} brings its own norm layers. Set `norm` to frozen or batch.")
    unfit = f"{architecture.backbone} does not give maps at strides {strides}"
    cure = "Set `backbone` to a convolutional network, such as timm:convnext_tiny."
    try:
        network = timm.create_model(name, features_only=True, out_indices=tuple(range(-len(strides), 0)))
    except (RuntimeError, AssertionError, IndexError) as error:
        raise UserError(f"{unfit} ({error}). {cure}") from None
    info, settings = network.feature_info, network.pretrained_cfg
    if info.reduction() != strides or settings.get("fixed_input_size"):
        raise UserError(f"{unfit} for images of any size. {cure}")
    speed_up_depthwise(network)
    stages = {stage["reduction"]: dotted(stage["module"]) for stage in info.info}
    channels = dict(zip(strides, info.channels(), strict=True))
    return Body(network, channels, stages, settings["mean"], settings["std"])
