"""What branches minimise that learn from boxes alone, side by side on one pass of the first model."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from tgrd.data.batch import Batch
from tgrd.detectors.base import Detector
from tgrd.detectors.yolo.blueprint import class_branches
from tgrd.detectors.yolo.detector import Yolo
from tgrd.merging.methods.graft import pruning
from tgrd.merging.methods.graft.small import Small
from tgrd.merging.models.cuts import Maps, layers_of
from tgrd.merging.models.grafted import Branch
from tgrd.merging.settings import Merge
from tgrd.merging.training.backgrounds import DRAWN
from tgrd.merging.training.objective import RecipeObjective
from tgrd.merging.training.rates import row_rates

_INPUTS, _RATES = 400, (0.3, 4.0)  # a convolution with so many inputs has a rate of 1; the least and the most
_MIXER_RATE, _NORM_RATE = 1.5, 3.0
_GAIN_NOISE = 0.3  # the spread of the logarithm of a channel's gain


class SideBySide(RecipeObjective):
    """The mean of the detection losses of small branches, and of the full one if it is given."""

    preparing_steps = 2

    def __init__(
        self,
        smalls: Sequence[Small],
        full: Branch | None,
        trunk: Detector,
        settings: Merge,
        excludes: np.ndarray,
    ) -> None:
        branches = [*(small.branch for small in smalls), *filter(None, [full])]
        super().__init__(branches[0].detector, [trunk], settings.small, excludes, settings.learn.new_rows)
        self.branches, self._smalls = nn.ModuleList(branches), smalls
        self._full_rates = _rows(full, settings.learn.new_rows) if full else {}

    @property
    def trained(self) -> list[Branch]:
        return cast(list[Branch], list(self.branches))

    def prepare(self, batches: Iterable[Batch]) -> None:
        pruning.start(self._smalls, cast(Yolo, self.teachers[0]), batches)

    def rates(self) -> dict[nn.Parameter, float | Tensor]:
        """Slow down Adam where a layer has many inputs, since its weights are small and easily spoiled."""
        rates, by_muon = dict(self._full_rates), self.by_muon()
        for small in self._smalls:
            for layer in small.branch.modules():
                if isinstance(layer, nn.modules.batchnorm._BatchNorm):
                    rates |= dict.fromkeys(layer.parameters(), _NORM_RATE)
                elif isinstance(layer, nn.Conv2d) and layer.weight not in by_muon:
                    rate = float(np.clip(_INPUTS / layer.weight[0].numel(), *_RATES))
                    rates |= dict.fromkeys(layer.parameters(), rate)
            for mixer in _layers(small, small.mixers.values()):
                rates[mixer.conv.weight] = _MIXER_RATE * (2 if mixer.conv.weight in by_muon else 1)
            rates |= _rows(small.branch, self.recipe.new_rows)
        by_row: dict[nn.Parameter, Tensor] = {}
        for branch in self.trained:
            by_row |= row_rates(branch.detector, (), self.recipe)
        return {**rates, **{weight: rate * rates.get(weight, 1) for weight, rate in by_row.items()}}

    def by_muon(self) -> set[nn.Parameter]:
        """A size with backbone stages is for unfamiliar objects, so all but its box layers have far to go."""
        layers = nn.ModuleList()
        for small in (small for small in self._smalls if small.copies):
            yolo: Any = small.branch.detector
            layers += _layers(small, [*small.copies.values(), *small.mixers.values()])
            layers += [tower[:-1] for tower in yolo.head.cv3]
        return {weight for weight in layers.parameters() if weight.dim() == 4 and weight.shape[1] > 1}

    def forward(self, batch: Batch, fraction_done: float = 0.0) -> dict[str, Tensor]:
        branches = self.trained
        with torch.no_grad():
            maps = layers_of(self.teachers[0]).maps(batch)
            maps = _varied({link.tap: maps[link.tap] for branch in branches for link in branch.links}, batch)
        batch, losses = replace(batch, exclusive=self.excludes(batch)), []
        for branch in branches:
            branch.detector.set_progress(fraction_done)
            with self.margins(branch.detector, batch, fraction_done):
                losses.append(branch.detector.loss(branch(maps), batch).terms)
        return {name: torch.stack([terms[name] for terms in losses]).mean() for name in losses[0]}


def _varied(maps: Maps, batch: Batch) -> Maps:
    """Give each channel of each drawing a random gain, in place, or the few decoys are learned by heart."""
    for row in (row for row, index in enumerate(batch.indices) if index == DRAWN):
        for level in maps.values():
            level[row] *= (_GAIN_NOISE * torch.randn_like(level[row, :, :1, :1])).exp()
    return maps


def _layers(small: Small, numbers: Iterable[int]) -> list[Any]:
    yolo: Any = small.branch.detector
    return [yolo.network.model[number] for number in numbers]


def _rows(branch: Branch, rate: float) -> dict[nn.Parameter, float]:
    yolo: Any = branch.detector
    return {weight: rate for tower in class_branches(yolo.head) for weight in tower[-1].parameters()}
