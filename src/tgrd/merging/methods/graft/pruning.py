"""Starting a small branch from its source's weights, so that it places boxes well from the first step.

Each layer keeps the channels from which the others are best predicted, and the next layer makes up for those
that went.
"""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from tgrd.data.batch import Batch
from tgrd.detectors.yolo.detector import Yolo
from tgrd.merging.methods.graft.small import Small, blocks_of
from tgrd.merging.training.blending import start_of
from tgrd.runtime.processes import sum_over_processes

_RIDGE = 1e-4  # relative to a channel's mean square


class Moments:
    """The means of a feature map's channels, and of their products, over all the cells that it was given."""

    def __init__(self) -> None:
        self._cells, self._sum, self._products = 0, torch.zeros(()), torch.zeros(())

    def add(self, maps: Tensor) -> None:
        cells = maps.movedim(1, -1).flatten(0, 2).float()
        self._cells += len(cells)
        self._sum = self._sum + cells.sum(0).cpu().double()
        self._products = self._products + (cells.T @ cells).cpu().double()

    def pool(self) -> None:
        """Add what the other processes were given. All of them must call it."""
        self._cells = int(sum_over_processes(torch.tensor(self._cells)))
        self._sum, self._products = sum_over_processes(self._sum), sum_over_processes(self._products)

    @property
    def mean(self) -> Tensor:
        return self._sum / self._cells

    @cached_property
    def products(self) -> Tensor:
        products = self._products / self._cells
        return products + (_RIDGE * products.diag().mean() + 1e-12) * torch.eye(len(products))

    def best(self, count: int) -> Tensor:
        """Choose channels one by one, each explaining the most of what those before it leave unexplained."""
        left, chosen = self.products.clone(), list[int]()
        for _ in range(count):
            gains = left.square().sum(0) / left.diag().clamp(min=1e-30)
            gains[chosen] = -1
            chosen.append(channel := int(gains.argmax()))
            left -= left[:, channel, None] * left[channel] / left[channel, channel]
        return torch.tensor(sorted(chosen))

    def restoring(self, kept: Tensor) -> Tensor:
        """Return [all, kept]: the least-squares estimate of every channel from the kept ones."""
        return torch.linalg.solve(self.products[kept][:, kept], self.products[kept]).T.float()


@torch.no_grad()
def start(smalls: Sequence[Small], batches: Iterable[Batch]) -> None:
    """Give the branches their one source's weights, narrowed to suit these images. Class rows go by name."""
    source = smalls[0].source
    moments = _measure(source, batches)
    for small in smalls:
        yolo: Any = small.branch.detector
        for original, copy in small.copies.items():
            yolo.network.model[copy].load_state_dict(source.network.model[original].state_dict())
        for level, stride in enumerate(yolo.channels):
            theirs = list(source.channels).index(stride)
            neck = moments[source.network.model[source.head.f[theirs]]]
            kept = _pass_through(yolo.network.model[small.mixers[stride]], neck)
            boxes, classes = yolo.head.cv2[level], yolo.head.cv3[level]
            boxes[-1].load_state_dict(_narrow(boxes, source.head.cv2[theirs], neck, kept, moments))
            rows = _narrow(classes, source.head.cv3[theirs], neck, kept, moments)
            for row, name in enumerate(yolo.classes):
                for kind, values in rows.items() if name in source.classes else ():
                    getattr(classes[-1], kind)[row] = values[source.classes.index(name)]
        if not small.is_narrowed:  # a narrowed head starts far from its source
            small.start.update(start_of(small.branch))


def _measure(source: Yolo, batches: Iterable[Batch]) -> dict[nn.Module, Moments]:
    """Return the moments of the neck's levels and of the head's blocks, by the layer that makes each."""
    towers = (*source.head.cv2, *source.head.cv3)
    blocks = [block for tower in towers for block in blocks_of(tower).values()]
    levels = [source.network.model[number] for number in source.head.f]
    moments = {layer: Moments() for layer in (*blocks, *levels)}
    with ExitStack() as hooks:
        for layer in moments:
            hooks.enter_context(layer.register_forward_hook(lambda block, _, maps: moments[block].add(maps)))
        for batch in batches:
            source.outputs(source.features(batch))
    for measured in moments.values():
        measured.pool()
    return moments


def _pass_through(mixer: Any, neck: Moments) -> Tensor:
    """Make a level's 1 × 1 convolution repeat the neck's best channels, and return them."""
    kept = neck.best(mixer.conv.out_channels)
    mixer.conv.weight.zero_()[torch.arange(len(kept)), kept] = 1
    mean, norm = neck.mean[kept], mixer.bn
    variance = neck.products.diag()[kept] - mean.square()
    for target, value in ((norm.running_mean, mean), (norm.bias, mean), (norm.running_var, variance)):
        target.copy_(value)
    norm.weight.copy_((variance + norm.eps).sqrt())
    return kept


def _narrow(
    tower: nn.Module, whole: Any, read: Moments, kept: Tensor, moments: dict[nn.Module, Moments]
) -> dict[str, Tensor]:
    """Fill the blocks of a tower that gets the channels `kept`, and return the weights of its last layer."""

    def reading_kept(weight: Tensor) -> Tensor:
        return torch.einsum("oihw,ik->okhw", weight.cpu(), read.restoring(kept))

    for block, original in zip(blocks_of(tower).values(), blocks_of(whole).values(), strict=True):
        weight = original.conv.weight
        if original.conv.groups == 1:  # a depthwise one keeps the channels that it is given
            weight, kept = reading_kept(weight), moments[original].best(block.conv.out_channels)
        block.conv.weight.copy_(weight[kept])
        for name in ("weight", "bias", "running_mean", "running_var"):
            getattr(block.bn, name).copy_(getattr(original.bn, name)[kept])
        read = moments[original]
    return {"weight": reading_kept(whole[-1].weight), "bias": whole[-1].bias}
