"""The `merge` section of a merge's params.yaml, with its defaults."""

import math
from typing import Annotated, Any, Literal

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationInfo,
    field_validator,
)

from tgrd.config import paths
from tgrd.config.section import Section
from tgrd.config.training import Fraction, Overrides, Train
from tgrd.training.schedule import Schedule, count_steps

# In params.yaml a merge is spelled in the paper's terms, so that the paper's stages can run in its project.
CARRIER = "merged"  # the entry of `carriers`: the network that trainings start from
NEW_CLASSES = "new_classes"  # the entry of `experts` that lists the labelled classes which no model knows

CANDIDATES = paths.REPORTS / "merge_candidates.json"  # the branches that were tried


def expert_file(name: str) -> str:
    """Return the `weights` by which the carrier says that it starts from one of the models."""
    return paths.model(f"experts/{name}").as_posix()


class Recipe(Section):
    """The settings of one kind of training. It lasts `passes` over its images, within the bounds `steps`."""

    passes: PositiveFloat = 20
    steps: tuple[PositiveInt, PositiveInt] = (200, 100_000)
    norm: Literal["frozen", "batch"] = "frozen"  # batch: statistics follow the data, where a model's can
    frozen_stride: NonNegativeInt = 0  # a YOLO's layers up to this stride are not trained
    mosaic: Fraction = 0.5
    backgrounds: Annotated[float, Field(ge=0, le=0.5)] = 0.125  # share of images with no class being added
    decoys: NonNegativeInt = 0  # the most backgrounds that are made to look like the first model's classes
    margin: NonNegativeFloat = 0.0  # added to the class logits on a background, where only boxes teach
    labels: NonNegativeFloat = 1.0  # weight of the detection loss, beside 1 for the soft targets
    outputs_on_labelled: Fraction = 0.0  # weight of the soft targets where there are true labels too
    drift: NonNegativeFloat = Field(default=0.0, alias="anchor")  # weight of `objective.drift`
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
    compute: PositiveFloat | None = None  # the most that the result may cost, over the first model
    background: tuple[str, ...] = ()  # folders of photos that show none of the classes being added
    improve: tuple[str, ...] = ()  # known classes that are learned anew from their labels
    # The small branches to try: about what each one's head costs, and how many backbone stages it copies.
    branch_sizes: tuple[tuple[PositiveFloat, NonNegativeInt], ...] = ((0.05, 0), (0.05, 1), (0.12, 2))
    tolerance: NonNegativeFloat = 1.0  # the AP that a cheaper branch may give up
    held_out: Annotated[float, Field(gt=0, lt=1)] = 0.1  # share of the training images that chooses a branch
    # A branch learns its donor's outputs.
    graft: Recipe = Recipe(passes=14, outputs_on_labelled=0.3, train={"lr": 0.001})
    # One network is trained, which knows more than the images can teach.
    distil: Recipe = Recipe(
        passes=16,
        labels=0.3,
        outputs_on_labelled=1.0,
        anchor=2.0,
        frozen_stride=4,
        new_rows=30.0,
        head=2.0,
        blend=0.3,
        train={"lr": 0.0001},
    )
    # One network is trained, and the images can teach again all that it knows.
    retrain: Recipe = Recipe(norm="batch", outputs_on_labelled=0.3, new_rows=3.0, train={"lr": 0.001})
    # Small branches learn from boxes alone.
    small: Recipe = Recipe(passes=16, norm="batch", decoys=96, margin=8, new_rows=10.0, train={"lr": 0.001})
    # A copy of all the layers above the backbone learns from boxes alone.
    learn: Recipe = Recipe(passes=16, norm="batch", decoys=96, margin=8, new_rows=3.0, train={"lr": 0.001})

    @field_validator("graft", "distil", "retrain", "small", "learn", mode="before")
    @classmethod
    def _on_its_own_defaults(cls, given: Any, info: ValidationInfo) -> Any:
        """A key that params.yaml leaves out keeps the default of this recipe."""
        defaults = cls.model_fields[str(info.field_name)].default.model_dump(by_alias=True)
        return defaults | given if isinstance(given, dict) else given

    def schedule(self, recipe: Recipe, train: Train, family: str, images: int) -> Schedule:
        settings = train.resolved(family, recipe.train)
        if self.epochs:
            return Schedule(settings, count_steps(self.epochs, images, settings))
        least, most = recipe.steps
        return Schedule(
            settings, min(max(math.ceil(recipe.passes * images / settings.batch_size), least), most)
        )
