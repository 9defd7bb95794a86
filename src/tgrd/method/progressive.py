"""Expert-to-carrier transfer by Adaptive Feature Distillation (Eq. 10), and the controls that distil."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from tgrd.config.method import Afd
from tgrd.data.batch import Batch
from tgrd.detectors.base import Detector, Features, Loss
from tgrd.method.alignment import Adaptors, alignment_loss, resample
from tgrd.method.idtd import fit_in_closed_form
from tgrd.training.objective import Objective

_RIDGE = 0.01  # more than IDTD's, as a few batches are all that it is fitted on


class FeatureDistillation(Objective):
    """Detection loss plus AFD through fresh adaptors: toward one expert, or the mean of several."""

    def __init__(self, carrier: Detector, experts: Sequence[Detector], afd: Afd) -> None:
        super().__init__(carrier, experts, afd)
        self.afd = afd
        strides = {stride for expert in experts for stride in expert.channels}
        widest = {stride: max(expert.channels.get(stride, 0) for expert in experts) for stride in strides}
        self.adaptors = Adaptors(carrier.channels, widest)

    def prepare(self, batches: Iterable[Batch]) -> None:
        """Random adaptors pull the carrier toward noise until they have learned, anew with each expert."""
        if self.afd.adaptors == "fitted":
            self.eval()
            maps = (
                (batch, {"carrier": self.student.features(batch), "experts": self._target(batch)})
                for batch in batches
            )
            fit_in_closed_form({("carrier", "experts"): self.adaptors}, lambda: maps, _RIDGE)

    @torch.no_grad()
    def _target(self, batch: Batch) -> Features:
        maps = [expert.features(batch) for expert in self.teachers]
        strides = map(int, self.adaptors.at)
        return {stride: average([one[stride] for one in maps if stride in one]) for stride in strides}

    def distil(self, features: Features, batch: Batch, loss: Loss, fraction_done: float) -> dict[str, Tensor]:
        adapted, target = self.adaptors(features), self._target(batch)
        residual = alignment_loss(adapted, target, batch, self.afd.foreground).mean()
        return {"afd": self.afd.weight * afd_decay(self.afd, fraction_done) * residual}


class SeparateDistillation(Objective):
    """Detection loss plus the mean of several experts' AFD terms, each through adaptors of its own."""

    def __init__(self, carrier: Detector, experts: Sequence[Detector], afd: Afd) -> None:
        super().__init__(carrier, experts, afd)
        self.afd = afd
        self._adaptors = [Adaptors(carrier.channels, expert.channels) for expert in experts]
        self.adaptors = nn.ModuleList(self._adaptors)

    def prepare(self, batches: Iterable[Batch]) -> None:
        if self.afd.adaptors == "fitted":
            self.eval()
            members = {"carrier": self.student} | {str(n): expert for n, expert in enumerate(self.teachers)}
            maps = (
                (batch, {name: one.features(batch) for name, one in members.items()}) for batch in batches
            )
            pairs = {("carrier", str(n)): adaptors for n, adaptors in enumerate(self._adaptors)}
            fit_in_closed_form(pairs, lambda: maps, _RIDGE)

    def distil(self, features: Features, batch: Batch, loss: Loss, fraction_done: float) -> dict[str, Tensor]:
        residuals = []
        for adaptors, expert in zip(self._adaptors, self.teachers, strict=True):
            with torch.no_grad():
                target = expert.features(batch)
            residuals.append(alignment_loss(adaptors(features), target, batch, self.afd.foreground))
        return {"afd": self.afd.weight * afd_decay(self.afd, fraction_done) * torch.stack(residuals).mean()}


def afd_decay(afd: Afd, fraction_done: float) -> float:
    return 1 - fraction_done if afd.decay == "linear" else 1.0


def average(maps: Sequence[Tensor]) -> Tensor:
    """The mean of maps at one stride. Each channel is averaged over the maps that have it."""
    if len(maps) == 1:
        return maps[0]
    widest = max(maps, key=lambda one: one.shape[1])
    channels = torch.arange(widest.shape[1], device=widest.device).view(-1, 1, 1)
    padded = [
        functional.pad(resample(one.float(), widest.shape), (0, 0, 0, 0, 0, widest.shape[1] - one.shape[1]))
        for one in maps
    ]
    return sum(padded[1:], padded[0]) / sum(channels < one.shape[1] for one in maps)


def afd_objective(
    carrier: Detector, experts: Sequence[Detector], afd: Afd, separate: bool = False
) -> Objective:
    """Toward the experts' mean, or with `separate` toward each. With a weight of zero they need not run."""
    if not afd.weight:
        return Objective(carrier)
    return (SeparateDistillation if separate else FeatureDistillation)(carrier, experts, afd)
