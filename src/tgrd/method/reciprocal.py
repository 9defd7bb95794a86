"""Carrier-to-expert transfer through two frozen heads (Eq. 11 and 12)."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn import functional

from tgrd.config.method import Reciprocal
from tgrd.data.batch import Batch
from tgrd.detectors.base import Detector, Features, Logits, Loss
from tgrd.method.alignment import resample
from tgrd.training.objective import Objective


class ReciprocalTransfer(Objective):
    """Eq. 12. `student` starts as the expert with a head for all classes. A term of weight 0 is not run."""

    def __init__(self, student: Detector, expert: Detector, carrier: Detector, settings: Reciprocal) -> None:
        terms = {"exp": (settings.lambda_exp, expert), "glob": (settings.lambda_glob, carrier)}
        terms = {name: term for name, term in terms.items() if term[0]}
        super().__init__(student, [teacher for _, teacher in terms.values()], settings)
        self.settings, self.terms = settings, terms
        self.adaptors = nn.ModuleDict(
            {name: HeadAdaptors(student.channels, teacher.channels) for name, (_, teacher) in terms.items()}
        )

    def distil(self, features: Features, batch: Batch, loss: Loss, fraction_done: float) -> dict[str, Tensor]:
        return {
            f"kd_{name}": weight * self._cross_head(self.adaptors[name], teacher, features, batch, loss)
            for name, (weight, teacher) in self.terms.items()
        }

    def _cross_head(
        self, adaptors: nn.Module, teacher: Detector, features: Features, batch: Batch, loss: Loss
    ) -> Tensor:
        """Eq. 11: the teacher's head on the student's adapted features, against the same on its own."""
        with torch.no_grad():
            own = teacher.features(batch)
            regions = teacher.propose(own, batch)
            reference = teacher.class_logits(own, batch, regions)
        path = teacher.class_logits(adaptors(features, own), batch, regions)
        if reference.exclusive:
            return self.settings.softmax_weight * softmax_kd(path, reference, self.settings.temperature)
        return self.settings.sigmoid_weight * sigmoid_kd(path, reference) / loss.positives


def sigmoid_kd(student: Logits, teacher: Logits) -> Tensor:
    """The sum of cross-entropies against the teacher's probability, each weighted by the gap to it."""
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

    def forward(self, features: Features, like: Features) -> Features:
        return {
            stride: resample(self.at[str(stride)](features[source]), like[stride].shape)
            for stride, source in self.nearest.items()
        }


def _nearest(stride: int, strides: list[int]) -> int:
    return min(strides, key=lambda other: abs(math.log2(other / stride)))
