"""Running one of a merge's trainings."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from tgrd.config.training import Runtime, Train
from tgrd.data.dataset import Dataset
from tgrd.merging.folding import folded_norms
from tgrd.merging.mixing import MixedBatches, image_weights
from tgrd.merging.objective import OutputDistillation
from tgrd.merging.rates import faster_rows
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
            stack.enter_context(faster_rows(student, new, recipe.new_rows, recipe.head))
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
