"""Running one of a merge's trainings."""

import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from PIL import Image

from tgrd.config.params import Params
from tgrd.data.dataset import Dataset
from tgrd.data.loading import PlainBatches
from tgrd.detectors.base import Detector, History, Teacher
from tgrd.detectors.yolo.detector import Yolo
from tgrd.detectors.yolo.folding import folded
from tgrd.merging.settings import Merge, Part, Recipe
from tgrd.merging.training.backgrounds import Backgrounds
from tgrd.merging.training.decoys import class_chances, make_decoys
from tgrd.merging.training.mixing import MixedBatches, canvas_of
from tgrd.merging.training.objective import RecipeObjective
from tgrd.runtime.allocator import keeping_freed_memory
from tgrd.runtime.device import pick_precision
from tgrd.runtime.processes import World
from tgrd.training.curve import Curve
from tgrd.training.fitting import explaining_memory, run_training, seed_training, write_outputs
from tgrd.training.schedule import Schedule
from tgrd.training.watching import Training

_STEPS_FOR_A_DECOY = 12
_DECOYS_ON_A_GPU = 8  # at once
_SEEN_IMAGES = 32  # that tell which of its classes the first model sees in the data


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
        backgrounds: Backgrounds,
        images: int | None = None,
        part: Part = "whole",
    ) -> None:
        """Train in place, at the student's own input size, for this `part` of the recipe's steps.

        `weights` are the images' chances. A pass is this many `images`, or else all.
        """
        recipe = objective.recipe
        schedule = self.schedule(objective.student, recipe, images or len(data), part)
        batches = partial(MixedBatches, weights=weights, mosaic=recipe.mosaic, backgrounds=backgrounds)
        section = next(f"merge.{name}.train" for name, value in self.settings if value is recipe)
        # A frozen norm is quicker to apply to its convolution's weights than to its output.
        trained = (
            folded(objective.to(self.world.device), is_trained=True) if recipe.norm == "frozen" else objective
        )
        seed, training = self.seed_for(key), Training(key, schedule, self.world, self.params.runtime)
        drawn_from = weights.tolist(), backgrounds.share, _files_of(self.photos)
        self.curve = run_training(
            training, trained, data, seed, batches, section=section, drawn_from=drawn_from
        )
        if self.world.size > 1:  # on a CPU each process has norm statistics of its own
            own = [buffer.cpu() for buffer in objective.buffers()]
            for buffer, first in zip(objective.buffers(), self.world.gather([own])[0], strict=True):
                buffer.copy_(first)
        self.steps += schedule.steps
        objective.eval()

    def write(self, key: str, model: Teacher, teachers: tuple[str, ...] = ()) -> None:
        """Write a trained model with its history and the last curve, from the first process alone."""
        if self.world.is_first:
            model.history = History(
                teachers=teachers, steps=self.steps, images=self.steps * self.params.train.batch_size
            )
            write_outputs(key, model, self.curve)

    def backgrounds(
        self, key: str, base: Detector, data: Dataset, recipe: Recipe, images: int
    ) -> Backgrounds:
        """Return the backgrounds of a branch on `base`, for passes of this many `images`."""
        count = min(recipe.decoys, self.schedule(base, recipe, images).steps // _STEPS_FOR_A_DECOY)
        is_needed = count and recipe.backgrounds
        decoys = self._decoys(key, base, data, count) if is_needed and isinstance(base, Yolo) else []
        return Backgrounds(recipe.backgrounds, self.photos, decoys=decoys)

    def schedule(self, student: Detector, recipe: Recipe, images: int, part: Part = "whole") -> Schedule:
        train = self.params.train.model_copy(update={"image_size": student.spec.image_size})
        return self.settings.schedule(recipe, train, student.spec.family, images, part)

    def _decoys(self, key: str, base: Yolo, data: Dataset, count: int) -> list[Image.Image]:
        """Return decoys, which are the same for any number of processes."""
        world = self.world
        size, random = base.spec.image_size, np.random.default_rng(self.seed_for(key))
        model = copy.deepcopy(base).freeze().to(world.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        seen = PlainBatches(data.take(random.permutation(len(data))[:_SEEN_IMAGES]), size, batch_size=4)
        # A GPU needs several at once to be busy. A higher `accumulate` saves memory here too.
        at_once = 1 if world.device.type == "cpu" else _DECOYS_ON_A_GPU // self.params.runtime.accumulate
        with explaining_memory(key), keeping_freed_memory(world.device):
            batches = (seen[group].to(world.device) for group in range(len(seen)))
            if (chances := class_chances(model, batches, data.classes)) is None:
                return []
            # Without a loss scaler, fp16 would lose the gradients.
            has_bf16 = pick_precision(self.params.train.precision, world.device) == torch.bfloat16
            with torch.autocast(world.device.type, torch.bfloat16, enabled=has_bf16):
                return make_decoys(
                    model, chances, canvas_of(data, size), count, random, world, max(at_once, 1)
                )


def _files_of(images: Dataset | None) -> object:
    """Return what tells these image files from others, also from new ones under the same names."""
    return images and (images.files.tolist(), images.digests.tolist())
