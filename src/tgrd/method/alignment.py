"""Feature alignment, the supplement's Eq. 1 to 6. IDTD and AFD are both this loss."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn import functional

from tgrd.common.errors import UserError
from tgrd.data.batch import Batch
from tgrd.detectors.base import Features

EPSILON = 1e-6


def matched_strides(source: Mapping[int, object], target: Mapping[int, object]) -> list[int]:
    """Q: the scales that two detectors share."""
    strides = sorted(source.keys() & target.keys())
    if not strides:
        raise UserError(
            f"Detectors with strides {list(source)} and {list(target)} have no scale in common. "
            "Give them one in model.strides."
        )
    return strides


def resample(feature: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Supplement Eq. 1: bring a map to the spatial size of another."""
    if feature.shape[-2:] == shape[-2:]:
        return feature
    return functional.interpolate(feature, shape[-2:], mode="bilinear", align_corners=False)


def cells(feature: Tensor) -> Tensor:
    """Return a feature map's cells as rows: [B·h·w, C]."""
    return feature.permute(0, 2, 3, 1).flatten(0, 2)


def spatial_mean(values: Tensor, valid: Tensor | None) -> Tensor:
    """Return the mean [B, C, 1, 1] of the cells that are not padding; `valid` is None when none is."""
    if valid is None:
        return values.mean((2, 3), keepdim=True)
    return (values * valid).sum((2, 3), keepdim=True) / valid.sum((2, 3), keepdim=True)


def centre(feature: Tensor, valid: Tensor | None) -> Tensor:
    """Subtract each image's mean of each channel (supplement Eq. 2), and zero the padding."""
    feature = feature.float()
    centred = feature - spatial_mean(feature, valid)
    return centred if valid is None else centred * valid


def standardise(feature: Tensor, valid: Tensor | None = None) -> Tensor:
    """Supplement Eq. 4: zero mean and unit variance, per image and channel."""
    centred = centre(feature, valid)
    return centred * torch.rsqrt(spatial_mean(centred.square(), valid) + EPSILON)


def valid_cells(batch: Batch, stride: int, feature: Tensor) -> Tensor | None:
    return batch.valid(stride, feature.shape) if batch.is_padded else None


def alignment_loss(adapted: Features, target: Features, batch: Batch, foreground: float = 1.0) -> Tensor:
    """Supplement Eq. 6, [B]: the squared residual of the standardised maps, over their element count.

    A cell inside a box counts `foreground` times, in the residual and in the count.
    """
    residuals, elements = [], []
    for stride, feature in adapted.items():
        wanted = target[stride]
        valid = valid_cells(batch, stride, wanted)
        difference = standardise(resample(feature, wanted.shape), valid) - standardise(wanted, valid)
        per_cell = difference.square().sum(1, keepdim=True)
        weight = torch.ones_like(per_cell) if valid is None else valid.float()
        if foreground != 1:
            weight = weight * (1 + (foreground - 1) * _in_a_box(batch, stride, wanted.shape))
        residuals.append((per_cell * weight).sum((1, 2, 3)))
        elements.append(wanted.shape[1] * weight.sum((1, 2, 3)))
    return torch.stack(residuals).sum(0) / torch.stack(elements).sum(0)


def _in_a_box(batch: Batch, stride: int, shape: tuple[int, ...]) -> Tensor:
    """Return [B, 1, h, w] whether a cell's centre lies in a box."""
    x1, y1, x2, y2 = batch.boxes[..., None].unbind(2)  # each [B, M, 1]
    ys, xs = ((torch.arange(count, device=x1.device) + 0.5) * stride for count in shape[-2:])
    rows, columns = (y1 <= ys) & (ys < y2), (x1 <= xs) & (xs < x2)
    return (rows[..., None] & columns[:, :, None]).any(1, keepdim=True)


class Adaptors(nn.Module):
    """Supplement Eq. 5: a 1×1 convolution from the source's channels to the target's at each matched scale.

    They have no bias, which standardisation would remove.
    """

    def __init__(self, source: Mapping[int, int], target: Mapping[int, int]) -> None:
        super().__init__()
        self.at = nn.ModuleDict(
            {
                str(stride): nn.Conv2d(source[stride], target[stride], 1, bias=False)
                for stride in matched_strides(source, target)
            }
        )

    def forward(self, features: Features) -> Features:
        return {int(stride): adaptor(features[int(stride)]) for stride, adaptor in self.at.items()}
