"""Running one of a merge's trainings."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from tgrd.config.training import Runtime, Train
from tgrd.data.dataset import Dataset
from tgrd.detectors.base import Detector
from tgrd.detectors.yolo.blueprint import class_branches
from tgrd.detectors.yolo.detector import Yolo
from tgrd.merging.folding import folded_norms
from tgrd.merging.mixing import MixedBatches, image_weights
from tgrd.merging.objective import OutputDistillation
from tgrd.merging.settings import Merge
from tgrd.runtime.processes import World
from tgrd.training.curve import Curve
from tgrd.training.fitting import run_training, seed_training

_EMPTY_IMAGE = 0.25  # a branch draws an image with none of its objects this much as often


@dataclass(eq=False)
class Trainer:
    """All that a merge's trainings share. It counts their steps, and keeps the last one's curve."""

    settings: Merge
    train: Train
    runtime: Runtime
    world: World
    seed: int
    steps: int = 0
    curve: Curve = field(default_factory=Curve)

    def seed_for(self, key: str) -> int:
        """Call it before making new weights."""
        return seed_training(self.seed, key)

    def fit(
        self,
        key: str,
        objective: OutputDistillation,
        data: Dataset,
        weights: np.ndarray,
        new: Sequence[str] = (),
    ) -> None:
        """At the student's own input size. `weights` are the images' chances, and `new` the classes whose
        rows have learned nothing yet."""
        student, recipe = objective.student, objective.recipe
        train = self.train.model_copy(update={"image_size": student.spec.image_size})
        schedule = self.settings.schedule(recipe, train, student.spec.family, len(data))
        batches = partial(MixedBatches, weights=weights, mosaic=recipe.mosaic)
        with ExitStack() as stack:
            stack.enter_context(_faster_rows(student, new, recipe.new_rows, recipe.head))
            for model in (student, *objective.teachers):
                stack.enter_context(folded_norms(model))
            seed = self.seed_for(key)
            self.curve = run_training(key, objective, data, schedule, seed, self.world, self.runtime, batches)
        self.steps += schedule.steps
        objective.eval()


def chances(filled: Dataset, given: Dataset, favour_objects: bool = False) -> np.ndarray:
    """Each image's chance, from its filled labels. Images that are labelled alike count as one dataset."""
    weights = image_weights(filled, np.unique(given.labelled, axis=0, return_inverse=True)[1].reshape(-1))
    if favour_objects:
        weights = weights * np.where(filled.has_instance(filled.classes), 1, _EMPTY_IMAGE)
    return weights / weights.sum()


class _Scaled(nn.Module):
    """Adam moves every number about as far, so one that is stored smaller learns faster."""

    factor: Tensor

    def __init__(self, factor: Tensor) -> None:
        super().__init__()
        self.register_buffer("factor", factor)

    def forward(self, stored: Tensor) -> Tensor:
        return stored * self.factor

    def right_inverse(self, value: Tensor) -> Tensor:
        return value / self.factor


@contextmanager
def _faster_rows(student: Detector, new: Sequence[str], new_rows: float, head: float) -> Iterator[None]:
    factors: dict[tuple[nn.Module, str], Tensor] = {}
    if isinstance(student, Yolo):
        rows = torch.tensor(
            [new_rows if name in new else head for name in student.classes], device=student.device
        )
        for branch in class_branches(student.network.model[-1]):
            hidden = [one for one in branch[:-1].modules() if isinstance(one, nn.Conv2d)]
            factors |= {(one, "weight"): rows.new_tensor(head) for one in hidden}
            factors |= {(branch[-1], "weight"): rows.view(-1, 1, 1, 1), (branch[-1], "bias"): rows}
    factors = {place: factor for place, factor in factors.items() if (factor != 1).any()}
    for (layer, name), factor in factors.items():
        parametrize.register_parametrization(layer, name, _Scaled(factor))
    try:
        yield
    finally:
        for layer, name in factors:
            parametrize.remove_parametrizations(layer, name)
