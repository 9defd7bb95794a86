"""Pretrained weights for a backbone, from its hub or from a file."""

from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor, nn
from torchvision import models

from tgrd.common.errors import UserError
from tgrd.detectors.parts.backbones import RESNETS, TIMM_PREFIX, dotted


def load_weights(network: nn.Module, backbone: str, source: Path | None) -> None:
    """Match tensors by name, else by order. A classifier is left out; a misfit changes nothing."""
    given = _learned(download(backbone) if source is None else _read(source))
    own = _learned(network.state_dict())
    by_name = {dotted(name.removeprefix("module.")): tensor for name, tensor in given.items()}
    if all(dotted(name) in by_name for name in own):
        found = [by_name[dotted(name)] for name in own]
        stages = tuple(f"{dotted(name)}." for name, _ in network.named_children())
        surplus = [name for name in by_name.keys() - set(map(dotted, own)) if name.startswith(stages)]
    else:
        found, surplus = list(given.values()), []

    problems = [
        f"{name} must be {list(wanted.shape)}, not {list(tensor.shape)}"
        for (name, wanted), tensor in zip(own.items(), found, strict=False)
        if wanted.shape != tensor.shape
    ]
    if len(found) < len(own):
        problems.append(f"{len(own)} tensors are needed, not {len(found)}")
    if surplus:
        problems.append(f"the backbone has no {min(surplus)}")
    if problems:
        raise UserError(
            f"The weights of {source or 'the hub'} do not fit the backbone {backbone}: {problems[0]}. "
            "Set `backbone` and `norm` to those of the weights, or give other `weights`."
        )
    for wanted, tensor in zip(own.values(), found, strict=False):
        wanted.copy_(tensor)


def _learned(state: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor for name, tensor in state.items() if not name.endswith("num_batches_tracked")}


def _read(path: Path) -> dict[str, Tensor]:
    cure = "Set `weights` to a state dict in a .pth, .pt or .safetensors file."
    if not path.is_file():
        raise UserError(f"The weights file {path} does not exist. {cure}")
    try:
        if path.suffix.lower() == ".safetensors":
            state = safetensors.torch.load_file(path)
        else:
            state = torch.load(path, map_location="cpu", weights_only=True)
            state = state.get("state_dict", state.get("model", state))
        return {str(name): tensor for name, tensor in state.items() if isinstance(tensor, Tensor)}
    except PermissionError:
        raise
    except Exception:  # a damaged pickle can raise anything
        raise UserError(f"{path} is damaged, or holds more than tensors. {cure}") from None


def download(backbone: str) -> dict[str, Tensor]:
    """Return a backbone's ImageNet weights. Its library keeps them, and needs no network the next time."""
    if backbone not in RESNETS and not backbone.startswith(TIMM_PREFIX):
        raise UserError(f"No hub has weights for the backbone {backbone}. Set `weights` to null or a file.")
    try:
        if backbone in RESNETS:  # the first version is the one that detection recipes use
            return models.get_model_weights(backbone)["IMAGENET1K_V1"].get_state_dict(check_hash=True)
        import timm

        name = backbone.removeprefix(TIMM_PREFIX)
        return timm.create_model(name, pretrained=True, features_only=True).state_dict()
    except Exception as error:  # each hub's client has errors of its own
        raise UserError(
            f"The weights of {backbone} could not be downloaded ({error}). "
            "Connect to the network, or set `weights` to a local file."
        ) from None
