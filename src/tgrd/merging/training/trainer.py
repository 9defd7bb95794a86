"""Running one of a merge's trainings."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from tgrd.config.params import Params
from tgrd.data.dataset import Dataset
from tgrd.merging.settings import Merge
from tgrd.merging.training.backgrounds import Backgrounds
from tgrd.merging.training.folding import folded_norms
from tgrd.merging.training.mixing import MixedBatches
from tgrd.merging.training.objective import RecipeObjective
from tgrd.merging.training.rates import faster_rows
from tgrd.runtime.processes import World
from tgrd.training.curve import Curve
from tgrd.training.fitting import run_training, seed_training


@dataclass(eq=False)
class Trainer:
    """It holds what a merge's trainings share, counts their steps, and keeps the last one's curve."""

    settings: Merge
    params: Params
    world: World
    photos: Dataset | None = None  # backgrounds to train on
    steps: int = 0
    candidates: list[dict[str, Any]] = field(default_factory=list)  # as in merge.json
    curve: Curve = field(default_factory=Curve)

    def seed_for(self, key: str) -> int:
        """Seed a training's new weights, so call it before making them, and return its data's seed."""
        return seed_training(self.params.seed, key)

    def fit(
        self,
        key: str,
        objective: RecipeObjective,
        data: Dataset,
        weights: np.ndarray,
        new: Sequence[str] = (),
        images: int | None = None,
        backgrounds: Backgrounds | None = None,
    ) -> None:
        """Train in place, at the student's own input size.

        `weights` are the images' chances, and `new` the classes whose rows have learned nothing yet.
        A pass is this many `images`, or else all. `backgrounds` replaces those of the recipe.
        """
        student, recipe = objective.student, objective.recipe
        train = self.params.train.model_copy(update={"image_size": student.spec.image_size})
        schedule = self.settings.schedule(recipe, train, student.spec.family, images or len(data))
        backgrounds = backgrounds or Backgrounds(recipe.backgrounds, self.photos)
        batches = partial(MixedBatches, weights=weights, mosaic=recipe.mosaic, backgrounds=backgrounds)
        section = next(f"merge.{name}.train" for name, value in self.settings if value is recipe)
        with ExitStack() as stack:
            stack.enter_context(faster_rows(student, new, recipe.new_rows, recipe.head))
            for model in (objective, *objective.teachers):
                stack.enter_context(folded_norms(model))
            seed = self.seed_for(key)
            self.curve = run_training(
                key,
                objective,
                data,
                schedule,
                seed,
                self.world,
                self.params.runtime,
                batches,
                section=section,
            )
        self.steps += schedule.steps
        objective.eval()
