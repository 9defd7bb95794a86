"""What branches minimise that start from the first model's weights, side by side on one pass of it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tgrd.data.batch import Batch, send
from tgrd.detectors.base import Detector, Features
from tgrd.detectors.yolo.detector import Yolo
from tgrd.detectors.yolo.folding import folded
from tgrd.detectors.yolo.loss import Grid
from tgrd.merging.methods.graft import pruning
from tgrd.merging.methods.graft.small import Small
from tgrd.merging.models.cuts import Maps, layers_of
from tgrd.merging.models.grafted import Branch
from tgrd.merging.settings import Recipe
from tgrd.merging.training.backgrounds import DRAWN, PHOTO
from tgrd.merging.training.objective import RecipeObjective
from tgrd.merging.training.rates import row_rates
from tgrd.merging.training.soft_targets import SoftTargets, soft_targets

# Factors on the rate. A copied layer is easily spoiled, and a narrowed head has far to go.
_BACKBONE_RATE, _NECK_RATE, _HEAD_RATE = 0.4, 0.7, 3.5
_GAIN_NOISE = 0.3  # the spread of the logarithm of a channel's gain


class SideBySide(RecipeObjective):
    """The mean of the branches' detection losses, and of their losses against a `donor`'s outputs.

    They are small ones, or one full one. Only small ones can have a donor, with their classes and cells.
    `is_begun` says that they have been trained before, and so need no start.
    """

    preparing_steps = 2

    def __init__(
        self,
        branches: Sequence[Small | Branch],
        trunk: Detector,
        recipe: Recipe,
        excludes: np.ndarray,
        donor: Detector | None = None,
        is_begun: bool = False,
    ) -> None:
        plain = [branch.branch if isinstance(branch, Small) else branch for branch in branches]
        smalls = [small for small in branches if isinstance(small, Small)]
        running = [trunk, donor] if donor else [trunk]  # at every step
        frozen = dict.fromkeys([*running, *(small.source for small in smalls)])
        super().__init__(plain[0].detector, list(frozen), recipe, excludes, {"learns_outputs": bool(donor)})
        self.branches: Any = nn.ModuleList(plain)
        self._smalls, self._is_begun = smalls, is_begun
        self._running: Sequence[Any] = running

    def prepare(self, batches: Iterable[Batch]) -> None:
        self._running = [folded(model) for model in self._running]
        if self._smalls and not self._is_begun:
            pruning.start(self._smalls, batches)

    def rates(self) -> dict[nn.Parameter, float | Tensor]:
        if not self._smalls:
            return {**self._rates_of_full()}
        rates: dict[nn.Parameter, Any] = {}
        for small in self._smalls:
            yolo: Any = small.branch.detector
            rates |= dict.fromkeys(yolo.parameters(), _HEAD_RATE)
            for original, copy in small.copies.items():
                rate = _BACKBONE_RATE if original < yolo.backbone_depth else _NECK_RATE
                rates |= dict.fromkeys(yolo.network.model[copy].parameters(), rate)
            for tower in yolo.head.cv3:
                rates |= dict.fromkeys(tower[-1].parameters(), self.recipe.new_rows)
            rates |= {
                weight: rate * rates[weight] for weight, rate in row_rates(yolo, (), self.recipe).items()
            }
        return rates

    def _rates_of_full(self) -> dict[nn.Parameter, Tensor]:
        """Find the new classes' rows in an uncut copy, since a branch cannot be given other classes."""
        trunk, classes = self.teachers[0], self.student.classes
        uncut = trunk.with_classes(classes).to(self.student.device)
        rates = row_rates(uncut, [name for name in classes if name not in trunk.classes], self.recipe)
        return {
            self.student.get_parameter(name): rates[own]
            for name, own in uncut.named_parameters()
            if own in rates
        }

    def by_muon(self) -> set[nn.Parameter]:
        """Muon trains a small branch's hidden convolutions, which needs far fewer steps than AdamW."""
        blocks: Any = (block for small in self._smalls for block in small.branch.modules())
        return {block.conv.weight for block in blocks if hasattr(block, "bn") and block.conv.groups == 1}

    def forward(self, batch: Batch, fraction_done: float = 0.0) -> dict[str, Tensor]:
        trunk, *donor = self._running
        with torch.no_grad():
            taps = {link.tap for branch in self.branches for link in branch.links}
            maps = layers_of(trunk).maps(batch, taps)
            maps = _varied({tap: maps[tap] for tap in sorted(taps)}, batch)
            taught = self._taught_by(donor[0], batch) if donor else None
        batch, losses = replace(batch, exclusive=self.excludes(batch)), []
        for branch in self.branches:
            branch.detector.set_progress(fraction_done)
            with self.margins(branch.detector, batch, fraction_done):
                losses.append(_terms(branch.detector, branch(maps), batch, taught))
        return {name: torch.stack([terms[name] for terms in losses]).mean() for name in losses[0]}

    def _taught_by(self, donor: Yolo, batch: Batch) -> SoftTargets:
        """Return the donor's outputs as targets, without its false alarms on the backgrounds."""
        levels = donor.features(batch)
        logits, boxes = donor.outputs(levels)
        shares = [self.recipe.outputs_on_labelled * (index not in (DRAWN, PHOTO)) for index in batch.indices]
        weights = send(torch.tensor(shares), logits.device).view(-1, 1, 1).expand_as(logits)
        columns = torch.arange(len(donor.classes), device=logits.device).expand(2, -1)
        with torch.autocast(logits.device.type, enabled=False):
            return soft_targets(
                [(logits, boxes)], [columns], weights, batch, Grid.of(levels), self.excludes(batch)
            )


def _terms(detector: Any, features: Features, batch: Batch, taught: SoftTargets | None) -> dict[str, Tensor]:
    if taught is None:
        return detector.loss(features, batch).terms
    logits, boxes = detector.outputs(features)
    with torch.autocast(batch.pixels.device.type, enabled=False):
        on_boxes = detector.loss_of((logits, boxes), features, batch).terms
        return on_boxes | taught.losses(logits, boxes, Grid.of(features))


def _varied(maps: Maps, batch: Batch) -> Maps:
    """Give each channel of each drawing a random gain, in place, or the few decoys are learned by heart."""
    for row in (row for row, index in enumerate(batch.indices) if index == DRAWN):
        for level in maps.values():
            level[row] *= (_GAIN_NOISE * torch.randn_like(level[row, :, :1, :1])).exp()
    return maps
