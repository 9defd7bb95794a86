"""The `merge` section of a merge project's params.yaml. It is typed here, so that no expert depends on it."""

import math
from typing import Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from tgrd.config.params import Params, parse_section
from tgrd.config.section import Section
from tgrd.config.training import Fraction, Overrides, Train
from tgrd.training.schedule import Schedule, count_steps

CARRIER = "merged"
NEW_CLASSES = "new_classes"  # the expert that learns, from labels alone, the classes that no model knows


class Recipe(Section):
    """One kind of training. By default it lasts `passes` over its images, within `steps`."""

    passes: PositiveFloat = 20
    steps: tuple[PositiveInt, PositiveInt] = (200, 100_000)
    norm: Literal["frozen", "batch"] = "frozen"  # batch: statistics follow the data, where a model's can
    frozen_stride: NonNegativeInt = 0  # a YOLO's layers up to this stride are not trained
    mosaic: Fraction = 0.5
    labels: NonNegativeFloat = 1.0  # weight of the detection loss, beside 1 for the teachers' outputs
    outputs_on_labelled: Fraction = 0.0  # weight of those outputs where there are true labels too
    anchor: NonNegativeFloat = 0.0  # weight of the neck's squared distance from where it started
    new_rows: PositiveFloat = 1.0  # new class rows learn this many times as fast
    head: PositiveFloat = 1.0  # and the rest of a YOLO's class branch this many
    blend: Fraction = 0.0  # distil: afterwards, the weights go this share of the way back to their start
    train: Overrides = Field(default_factory=dict)


class Merge(Section):
    method: str = "auto"
    student: bool = False  # the carrier is a network that was asked for, and not the first model's
    resize: bool = False  # every model runs at `train.image_size`, and not at its own
    epochs: PositiveFloat | None = None  # replaces each recipe's `passes` and `steps`
    branch_compute: PositiveFloat = 0.6  # the most that a branch may cost, over the larger of the two models
    graft: Recipe = Recipe()
    distil: Recipe = Recipe()
    retrain: Recipe = Recipe()  # distil, where the images can teach again all that the student knows
    learn: Recipe = Recipe()  # a branch from boxes alone

    @staticmethod
    def of(params: Params) -> "Merge":
        return parse_section(Merge, params.merge, "merge")

    def schedule(self, recipe: Recipe, train: Train, family: str, images: int) -> Schedule:
        settings = train.resolved(family, recipe.train)
        if self.epochs:
            return Schedule(settings, count_steps(self.epochs, images, settings))
        least, most = recipe.steps
        return Schedule(
            settings, min(max(math.ceil(recipe.passes * images / settings.batch_size), least), most)
        )
