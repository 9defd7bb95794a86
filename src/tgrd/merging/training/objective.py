"""What every training of a merge minimises: the loss on the boxes, and the teachers' soft targets."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from tgrd.data.batch import Batch, send
from tgrd.detectors.base import Detector, Features
from tgrd.detectors.yolo.blueprint import class_branches
from tgrd.detectors.yolo.detector import Yolo
from tgrd.detectors.yolo.loss import Grid
from tgrd.merging.models.cuts import layers_of
from tgrd.merging.models.grafted import Branch
from tgrd.merging.models.joined import Named
from tgrd.merging.settings import Recipe
from tgrd.merging.training.backgrounds import DRAWN, PHOTO
from tgrd.merging.training.rates import row_rates
from tgrd.merging.training.soft_targets import soft_targets
from tgrd.training.objective import Objective

_PHOTO_SHARE, _MOST_ON_PHOTOS = 0.4, 4.0  # of the margin. A photo may be much like the training images


class RecipeObjective(Objective):
    """An objective whose norms follow a recipe. `excludes` [K, K] holds classes that never share a box."""

    def __init__(
        self,
        student: Detector,
        frozen: Sequence[Detector],
        recipe: Recipe,
        excludes: np.ndarray | None,
        settings: object = None,
    ) -> None:
        super().__init__(student, frozen, (recipe, settings, None if excludes is None else excludes.tolist()))
        self.recipe = recipe
        self._excludes = None if excludes is None or not excludes.any() else torch.from_numpy(excludes)

    def excludes(self, batch: Batch) -> Tensor | None:
        """Return the exclusive pairs on the batch's device, or None if there is none."""
        self._excludes = None if self._excludes is None else self._excludes.to(batch.pixels.device)
        return self._excludes

    @contextmanager
    def margins(self, student: Detector, batch: Batch, fraction_done: float) -> Iterator[None]:
        """Raise a YOLO's class logits on the backgrounds, so that it learns to keep them far from firing.

        Drawings are easy to tell from objects. Without a margin they soon teach nothing more.
        """
        margin = self.recipe.margin * min(1, 2 * fraction_done)
        by_kind = {DRAWN: margin, PHOTO: min(_PHOTO_SHARE * margin, _MOST_ON_PHOTOS)}
        added = torch.tensor([by_kind.get(index, 0.0) for index in batch.indices]).view(-1, 1, 1, 1)
        added = send(added, batch.pixels.device)
        with ExitStack() as hooks:
            for tower in class_branches(student.head) if margin and isinstance(student, Yolo) else ():
                hooks.enter_context(tower.register_forward_hook(lambda _, __, logits: logits + added))
            yield

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for module in self.modules():
            if isinstance(module, nn.modules.batchnorm._BatchNorm):
                module.training &= self.recipe.norm == "batch" and module.weight.requires_grad
        return self


class OutputDistillation(RecipeObjective):
    """Trains a whole detector, or with `trunk` a branch on that frozen detector's maps.

    `teachers` share the student's cells, and give soft targets where an image is not labelled for a class.
    Any other model has put its boxes into the data. `start` is the student as it was, for `drift`.
    `fitted` holds a branch's first weights. They round differently on each kind of device, so they are set
    only after the checkpoint has been named. The rows of the classes `new` have learned nothing yet.
    """

    def __init__(
        self,
        student: Detector | Branch,
        teachers: Sequence[Named],
        recipe: Recipe,
        excludes: np.ndarray | None = None,
        start: Detector | None = None,
        trunk: Detector | None = None,
        fitted: Mapping[str, Tensor] | None = None,
        new: Sequence[str] = (),
    ) -> None:
        head = student.detector if isinstance(student, Branch) else student
        self.soft_teachers: list[Yolo] = [teacher for teacher, _ in teachers]  # type: ignore[misc]
        frozen = dict.fromkeys([*self.soft_teachers, *filter(None, (start, trunk))])
        names = [list(names) for _, names in teachers]
        super().__init__(head, list(frozen), recipe, excludes, names)
        self.branch = student if isinstance(student, Branch) else None
        self._frozen, self._fitted, self._new = (start, trunk), fitted, new
        self._columns = [
            torch.tensor(
                [(row, head.classes.index(name)) for row, name in enumerate(own) if name in head.classes]
            ).T
            for own in names
        ]

    def rates(self) -> dict[nn.Parameter, float | Tensor]:
        return {**row_rates(self.student, self._new, self.recipe)}

    def prepare(self, batches: Iterable[Batch]) -> None:
        if self.branch and self._fitted:
            self.branch.adaptors.load_state_dict(self._fitted)

    def forward(self, batch: Batch, fraction_done: float = 0.0) -> dict[str, Tensor]:
        student, (start, trunk) = self.student, self._frozen
        student.set_progress(fraction_done)
        necks = {teacher: teacher.features(batch) for teacher in self.teachers if teacher is not trunk}
        if trunk and self.branch:
            features = self.branch(layers_of(trunk).maps(batch, [link.tap for link in self.branch.links]))
        else:
            features = student.features(batch)
        if self.soft_teachers:
            theirs = [necks[teacher] for teacher in self.soft_teachers]
            terms = self._with_soft_targets(features, theirs, batch)
        else:
            with self.margins(student, batch, fraction_done):
                terms = student.loss(features, replace(batch, exclusive=self.excludes(batch))).terms
        if start is not None:
            terms["drift"] = self.recipe.drift * drift(features, necks[start])
        return terms

    def _with_soft_targets(
        self, features: Features, necks: Sequence[Features], batch: Batch
    ) -> dict[str, Tensor]:
        student = cast(Yolo, self.student)  # only a YOLO shares its cells with a teacher
        outputs, device = student.outputs(features), batch.pixels.device
        taught = [teacher.outputs(own) for teacher, own in zip(self.soft_teachers, necks, strict=True)]
        on_boxes = student.loss_of(outputs, features, batch).terms
        terms = {name: self.recipe.labels * term for name, term in on_boxes.items()}
        self._columns = [pairs.to(device) for pairs in self._columns]
        with torch.autocast(device.type, enabled=False):
            grid = Grid.of(features)
            weights = torch.full_like(outputs[0], self.recipe.outputs_on_labelled)
            if (unlabelled := batch.unlabelled(grid.centres)) is not None:
                weights.masked_fill_(unlabelled, 1)
            targets = soft_targets(taught, self._columns, weights, batch, grid, self.excludes(batch))
            terms |= targets.losses(*outputs, grid)
            boxed = targets.as_boxes(batch, grid) if student.has_one_to_one else None
        if boxed is not None:
            outputs = student.outputs(features, one_to_one=True)
            loss = student.loss_of(outputs, features, boxed, one_to_one=True)
            terms["one_to_one"] = torch.stack(list(loss.terms.values())).sum()
        return terms


def drift(features: Features, start: Features) -> Tensor:
    """Return the neck's mean squared distance from where it started, over the variance there."""
    levels = [
        nn.functional.mse_loss(features[stride].float(), level := was.float()) / level.var().clamp(min=1e-6)
        for stride, was in start.items()
    ]
    return torch.stack(levels).mean()
