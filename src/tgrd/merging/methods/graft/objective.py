"""What small branches minimise, as they train side by side on one pass of the first model."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tgrd.data.batch import Batch
from tgrd.detectors.yolo.detector import Yolo
from tgrd.merging.methods.graft import pruning
from tgrd.merging.methods.graft.small import Small
from tgrd.merging.models.cuts import layers_of
from tgrd.merging.settings import Recipe
from tgrd.merging.training.objective import RecipeObjective

_MEASURED_BATCHES = 2
_PRETRAINED_RATE, _MIXER_RATE, _NORM_RATE = 0.35, 1.5, 3.0


class SideBySide(RecipeObjective):
    """The mean of the branches' detection losses."""

    def __init__(self, smalls: Sequence[Small], trunk: Yolo, recipe: Recipe, excludes: np.ndarray) -> None:
        super().__init__(smalls[0].branch.detector, [trunk], recipe, excludes)
        self.branches, self._smalls, self._trunk = (
            nn.ModuleList(one.branch for one in smalls),
            smalls,
            [trunk],
        )

    def prepare(self, batches: Iterable[Batch]) -> None:
        pruning.start(self._smalls, self._trunk[0], islice(batches, _MEASURED_BATCHES))

    def rates(self) -> dict[nn.Parameter, float]:
        """The first model's weights are small and easily spoiled, while the new layers have far to go."""
        rates = dict.fromkeys(self.parameters(), _PRETRAINED_RATE)
        for small in self._smalls:
            yolo: Any = small.branch.detector
            for number in small.mixers.values():
                rates[yolo.network.model[number].conv.weight] = _MIXER_RATE
            for norm in (one for one in yolo.modules() if isinstance(one, nn.modules.batchnorm._BatchNorm)):
                rates |= dict.fromkeys(norm.parameters(), _NORM_RATE)
            for tower in yolo.head.cv3:
                rates |= dict.fromkeys(tower[-1].parameters(), self.recipe.new_rows)
        return rates

    def forward(self, batch: Batch, fraction_done: float = 0.0) -> dict[str, Tensor]:
        with torch.no_grad():
            maps = layers_of(self._trunk[0]).maps(batch)
        batch = replace(batch, exclusive=self.excludes(batch))
        losses = [one.branch.detector.loss(one.branch(maps), batch).terms for one in self._smalls]
        return {name: torch.stack([terms[name] for terms in losses]).mean() for name in losses[0]}
