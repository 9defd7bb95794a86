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

    is_separate = False

    def __init__(self, carrier: Detector, experts: Sequence[Detector], afd: Afd) -> None:
        super().__init__(carrier, experts, afd)
        self.afd = afd
        # Each group of experts gives one target, the mean of their maps, which has adaptors of its own.
        groups = [[expert] for expert in self.teachers] if self.is_separate else [self.teachers]
        adaptors = [Adaptors(carrier.channels, _widest(group)) for group in groups]
        self._targets = list(zip(adaptors, groups, strict=True))
        self.adaptors = nn.ModuleList(adaptors) if self.is_separate else adaptors[0]

    def prepare(self, batches: Iterable[Batch]) -> None:
        """Random adaptors pull the carrier toward noise until they have learned, anew with each expert."""
        if self.afd.adaptors != "fitted":
            return

        def maps(batch: Batch) -> dict[str, Features]:
            targets = {str(n): _target(*target, batch) for n, target in enumerate(self._targets)}
            return {"carrier": self.student.features(batch), **targets}

        self.eval()
        pairs = {("carrier", str(n)): adaptors for n, (adaptors, _) in enumerate(self._targets)}
        fit_in_closed_form(pairs, lambda: ((batch, maps(batch)) for batch in batches), _RIDGE)

    def distil(self, features: Features, batch: Batch, loss: Loss, fraction_done: float) -> dict[str, Tensor]:
        residuals = [
            alignment_loss(adaptors(features), _target(adaptors, group, batch), batch, self.afd.foreground)
            for adaptors, group in self._targets
        ]
        return {"afd": self.afd.weight * afd_decay(self.afd, fraction_done) * torch.stack(residuals).mean()}


class SeparateDistillation(FeatureDistillation):
    """Detection loss plus the mean of several experts' AFD terms, each through adaptors of its own."""

    is_separate = True


def _widest(experts: Sequence[Detector]) -> dict[int, int]:
    """Return the most channels that any of the experts has at each stride."""
    strides = {stride for expert in experts for stride in expert.channels}
    return {stride: max(expert.channels.get(stride, 0) for expert in experts) for stride in strides}


@torch.no_grad()
def _target(adaptors: Adaptors, experts: Sequence[Detector], batch: Batch) -> Features:
    maps = [expert.features(batch) for expert in experts]
    return {
        stride: average([features[stride] for features in maps if stride in features])
        for stride in map(int, adaptors.at)
    }


def afd_decay(afd: Afd, fraction_done: float) -> float:
    return 1 - fraction_done if afd.decay == "linear" else 1.0


def average(maps: Sequence[Tensor]) -> Tensor:
    """Return the mean of maps at one stride. Each channel is averaged over the maps that have it."""
    if len(maps) == 1:
        return maps[0]
    widest = max(maps, key=lambda level: level.shape[1])
    channels = torch.arange(widest.shape[1], device=widest.device).view(-1, 1, 1)
    padded = [
        functional.pad(
            resample(level.float(), widest.shape), (0, 0, 0, 0, 0, widest.shape[1] - level.shape[1])
        )
        for level in maps
    ]
    return sum(padded[1:], padded[0]) / sum(channels < level.shape[1] for level in maps)


def afd_objective(
    carrier: Detector, experts: Sequence[Detector], afd: Afd, separate: bool = False
) -> Objective:
    """Toward the experts' mean, or with `separate` toward each. With a weight of zero they need not run."""
    if not afd.weight:
        return Objective(carrier)
    return (SeparateDistillation if separate else FeatureDistillation)(carrier, experts, afd)
