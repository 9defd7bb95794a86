"""What the training loop minimises."""

from collections.abc import Iterable, Sequence

from torch import Tensor, nn

from tgrd.data.batch import Batch
from tgrd.detectors.base import Detector, Features, Loss


class Objective(nn.Module):
    """The student's own detection loss. Subclasses add distillation.

    Teachers are frozen and are not submodules, so no optimiser, checkpoint or `train()` reaches them.
    """

    preparing_steps = 8

    def __init__(self, student: Detector, teachers: Sequence[Detector] = (), settings: object = None) -> None:
        super().__init__()
        self.student = student
        self.teachers = tuple(teacher.freeze() for teacher in teachers)
        self._settings = settings

    def extra_repr(self) -> str:
        """Return the settings that, with the modules' own, decide the loss."""
        return repr((self._settings, [detector.spec for detector in (self.student, *self.teachers)]))

    def prepare(self, batches: Iterable[Batch]) -> None:
        """Called once before training, with this process's parts of the first `preparing_steps` batches."""

    def rates(self) -> dict[nn.Parameter, float | Tensor]:
        """Return a factor on the learning rate for each parameter that needs one, or for each of its rows."""
        return {}

    def by_muon(self) -> set[nn.Parameter]:
        """Return the weights that take Muon's steps, where the others take AdamW's."""
        return set()

    def forward(self, batch: Batch, fraction_done: float = 0.0) -> dict[str, Tensor]:
        """Weighted terms, to be summed."""
        self.student.set_progress(fraction_done)
        features = self.student.features(batch)
        loss = self.student.loss(features, batch)
        return loss.terms | self.distil(features, batch, loss, fraction_done)

    def distil(self, features: Features, batch: Batch, loss: Loss, fraction_done: float) -> dict[str, Tensor]:
        return {}
