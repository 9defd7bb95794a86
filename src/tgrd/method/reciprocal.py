"""Carrier-to-expert transfer through two frozen heads (Eq. 11 and 12)."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from tgrd.config.method import Reciprocal
from tgrd.data.batch import Batch
from tgrd.detectors.base import Detector, Features, Logits, Loss
from tgrd.method.alignment import resample, valid_cells
from tgrd.method.regression import Regression
from tgrd.training.objective import Objective

_RIDGE = 1e-3
_NEVER = -1e4  # a logit whose probability is exactly 0, and still finite


class ReciprocalTransfer(Objective):
    """Eq. 12. `student` starts as the expert with a head for all classes. A term of weight 0 is not run."""

    taught: Tensor | None  # which of the carrier's classes its term covers; None is all

    def __init__(self, student: Detector, expert: Detector, carrier: Detector, settings: Reciprocal) -> None:
        lacking = [name not in expert.classes for name in carrier.classes]
        is_selective = settings.carrier_classes == "lacking"
        lambda_glob = 0 if is_selective and not any(lacking) else settings.lambda_glob
        terms = {"exp": (settings.lambda_exp, expert), "glob": (lambda_glob, carrier)}
        terms = {name: term for name, term in terms.items() if term[0]}
        super().__init__(student, [teacher for _, teacher in terms.values()], settings)
        self.settings, self.terms = settings, terms
        self.adaptors = nn.ModuleDict(
            {name: HeadAdaptors(student.channels, teacher.channels) for name, (_, teacher) in terms.items()}
        )
        self.register_buffer("taught", torch.tensor(lacking) if is_selective else None, persistent=False)

    @torch.no_grad()
    def prepare(self, batches: Iterable[Batch]) -> None:
        """The identity is exact for the expert's own head. The carrier's channels are unrelated to them."""
        if self.settings.adaptors == "fitted" and "glob" in self.terms:
            self.eval()
            carrier = self.terms["glob"][1]
            maps = ((batch, self.student.features(batch), carrier.features(batch)) for batch in batches)
            cast(HeadAdaptors, self.adaptors["glob"]).fit(maps)

    def distil(self, features: Features, batch: Batch, loss: Loss, fraction_done: float) -> dict[str, Tensor]:
        return {
            f"kd_{name}": weight * self._cross_head(name, teacher, features, batch, loss)
            for name, (weight, teacher) in self.terms.items()
        }

    def _cross_head(
        self, term: str, teacher: Detector, features: Features, batch: Batch, loss: Loss
    ) -> Tensor:
        """Eq. 11: the teacher's head on the student's adapted features, against the same on its own."""
        with torch.no_grad():
            own = teacher.features(batch)
            regions = teacher.propose(own, batch)
            reference = teacher.class_logits(own, batch, regions)
        path = teacher.class_logits(self.adaptors[term](features, own), batch, regions)
        if term == "glob" and self.taught is not None:
            path, reference = only_classes(path, self.taught), only_classes(reference, self.taught)
        if reference.exclusive:
            return self.settings.softmax_weight * softmax_kd(path, reference, self.settings.temperature)
        return self.settings.sigmoid_weight * sigmoid_kd(path, reference) / loss.positives


def only_classes(logits: Logits, kept: Tensor) -> Logits:
    """Leave out the classes where `kept` is false. In a softmax they count as background."""
    values = logits.values.float()
    kept = functional.pad(kept, (values.shape[-1] - len(kept), 0))  # the background comes first
    chosen = values.masked_fill(~kept, _NEVER)
    if logits.exclusive:
        chosen = torch.cat([values.masked_fill(kept, _NEVER).logsumexp(-1, keepdim=True), chosen], -1)
    return replace(logits, values=chosen)


def sigmoid_kd(student: Logits, teacher: Logits) -> Tensor:
    """Return the sum of cross-entropies against the teacher's probability, each weighted by the gap to it."""
    logits, wanted = student.values.float(), teacher.values.float().sigmoid()
    entropy = functional.binary_cross_entropy_with_logits(logits, wanted, reduction="none")
    return ((entropy * (logits.sigmoid() - wanted).abs()).sum(-1) * teacher.valid).sum()


def softmax_kd(student: Logits, teacher: Logits, temperature: float) -> Tensor:
    """T² times the KL divergence at temperature T, averaged over each image's regions, then over images."""
    path, wanted = ((side.values.float() / temperature).log_softmax(-1) for side in (student, teacher))
    divergence = (wanted.exp() * (wanted - path)).sum(-1) * teacher.valid
    return temperature**2 * (divergence.sum(1) / teacher.valid.sum(1).clamp(min=1)).mean()


class HeadAdaptors(nn.Module):
    """A 1×1 convolution for every stride that a frozen head reads, from the student's nearest stride."""

    def __init__(self, source: Mapping[int, int], target: Mapping[int, int]) -> None:
        super().__init__()
        self.nearest = {stride: _nearest(stride, list(source)) for stride in target}
        self.at = nn.ModuleDict()
        for stride, channels in target.items():
            adaptor = self.at[str(stride)] = nn.Conv2d(source[self.nearest[stride]], channels, 1)
            if adaptor.in_channels == channels:
                nn.init.dirac_(adaptor.weight)
                nn.init.zeros_(adaptor.get_parameter("bias"))

    def fit(self, maps: Iterable[tuple[Batch, Features, Features]]) -> None:
        """Fit weight and bias to the raw maps, source then target, that every process is given."""
        regressions = {stride: Regression() for stride in self.nearest}
        for batch, source, target in maps:
            for stride, regression in regressions.items():
                wanted = target[stride]
                given = resample(source[self.nearest[stride]], wanted.shape)
                regression.add(given, wanted, valid_cells(batch, stride, wanted))
            del source, target  # or two batches' maps would be held at once
        for stride, regression in regressions.items():
            regression.pool()
            regression.solve(_RIDGE).copy_to(self.at[str(stride)])

    def forward(self, features: Features, like: Features) -> Features:
        return {
            stride: resample(self.at[str(stride)](features[source]), like[stride].shape)
            for stride, source in self.nearest.items()
        }


def _nearest(stride: int, strides: list[int]) -> int:
    return min(strides, key=lambda other: abs(math.log2(other / stride)))
