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
IMAGES_AT_EACH_SIZE = 100  # of each model, on which merged.pt is scored if the models' input sizes differ

# The parts of a recipe's steps. A trial compares sizes, and the rest may be an early part and a late one.
Part = Literal["whole", "trial", "rest", "early", "late"]
_TRIAL_STEPS, _EARLY_STEPS = 4, 10  # times the root of all the steps

# A small branch: its head's rough cost, and how many stages of the backbone and layers of the neck it copies.
# A fourth number is the largest share of its channels that a level of the head keeps.
Size = (
    tuple[PositiveFloat, NonNegativeInt]
    | tuple[PositiveFloat, NonNegativeInt, NonNegativeInt]
    | tuple[PositiveFloat, NonNegativeInt, NonNegativeInt, Annotated[float, Field(gt=0, le=1)]]
)


def expert_file(name: str) -> str:
    """Return the `weights` by which the carrier says that it starts from one of the models."""
    return paths.model(f"experts/{name}").as_posix()


class Recipe(Section):
    """The settings of one kind of training. It lasts `passes` over its images, within the bounds `steps`."""

    passes: PositiveFloat = 20
    """The passes over the images."""
    steps: tuple[PositiveInt, PositiveInt] = (200, 100_000)
    """The least and the most steps."""
    norm: Literal["frozen", "batch"] = "frozen"
    """`frozen` keeps the norms' statistics, and with `batch` they follow the data."""
    frozen_stride: NonNegativeInt = 0
    """A YOLO's layers up to this stride are not trained."""
    mosaic: Fraction = 0.5
    """The share of images that are made of four."""
    backgrounds: Annotated[float, Field(ge=0, le=0.5)] = 0.125
    """The share of images that show none of the classes being added."""
    decoys: NonNegativeInt = 0
    """The most backgrounds that are changed until the first model sees its own classes in them."""
    margin: NonNegativeFloat = 0.0
    """What is added to a YOLO's class logits on a drawn background, in a small branch or when only boxes
    teach. A photo gets 0.4 of it, and at most 4."""
    labels: NonNegativeFloat = 1.0
    """The weight of the detection loss, beside 1 for the soft targets."""
    outputs_on_labelled: Fraction = 0.0
    """The weight of the soft targets for classes that the image has true labels for."""
    drift: NonNegativeFloat = Field(default=0.0, alias="anchor")
    """The weight of the loss that holds the neck's output near where it started."""
    new_rows: PositiveFloat = 1.0
    """How many times as fast the rows of new classes learn."""
    head: PositiveFloat = 1.0
    """How many times as fast the rest of a YOLO's class branch learns."""
    blend: Fraction = 0.0
    """After a training, the weights go this share of the way back to their start. More keeps more of what
    they knew. It applies to `distil`, `retrain` and `refine`."""
    train: Overrides = Field(default_factory=dict)
    """Keys of `train`."""


class Merge(Section):
    method: str = "auto"
    """As `--method`."""
    student: bool = False
    """Whether `carriers.merged` is the network of `--student`."""
    resize: bool = False
    """Whether every model runs at `train.image_size`, and not at its own. `--image-size` sets it."""
    epochs: PositiveFloat | None = None
    """As `--epochs`. It replaces each recipe's `passes` and `steps`."""
    branch_compute: PositiveFloat = 0.6
    """The most that a full branch may cost, over the larger of the two models. The cheapest cut is always
    allowed."""
    compute: PositiveFloat | None = None
    """As `--compute`."""
    background: tuple[str, ...] = ()
    """As `--background`."""
    improve: tuple[str, ...] = ()
    """As `--improve`."""
    branch_sizes: tuple[Size, ...] = ((0.05, 0, 0), (0.05, 0, 1), (0.05, 1, 0), (0.05, 2, 0), (0.05, 0, 6))
    """The small branches to try. Each is its head's rough cost, and the numbers of the backbone's stages and
    of the neck's layers that it copies. With `[]`, or without this key, only the full branch is tried. Of the
    default sizes, those that copy the backbone are tried only if there are no small objects."""
    donor_size: Size | None = (0.15, 0, 2, 0.5)
    """If the donor is a fine-tune of the first model, and there are small objects but no large ones, the
    trial compares only this size with the cheapest of the default `branch_sizes`. Their largest is then
    trained if the winner falls short or loses a class. The fourth number is the largest share of its channels
    that a level of the head keeps. With `null`, or without this key, the trial is of `branch_sizes`."""
    tolerance: NonNegativeFloat = 1.0
    """The AP that a cheaper branch may give up in the trial. A small branch may trail the full one by five
    times as much, and a finished branch may fall short of its donor by twice as much."""
    end_early: bool = True
    """Whether a branch's training may end once it has had its least `steps` and is as good as its donor. It
    does not without this key, or with `epochs`."""
    held_out: Annotated[float, Field(gt=0, lt=1)] = 0.25
    """The share of the training images that become the selection images, up to 1,000."""
    graft: Recipe = Recipe(passes=14, outputs_on_labelled=0.3, train={"lr": 0.001})
    """The recipe of a full branch that learns its donor's outputs."""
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
    """The recipe of a student that knows more than the images can teach."""
    retrain: Recipe = Recipe(norm="batch", outputs_on_labelled=0.3, new_rows=3.0, train={"lr": 0.001})
    """The recipe of a student whose classes the images can all teach again."""
    small: Recipe = Recipe(
        passes=14,
        steps=(700, 100_000),
        norm="batch",
        decoys=96,
        margin=16,
        outputs_on_labelled=1.0,
        new_rows=10.0,
        train={"lr": 0.003, "brightness": 0.4},
    )
    """The recipe of the small branches."""
    refine: Recipe | None = Recipe(
        passes=14, decoys=96, margin=8, new_rows=10.0, blend=0.3, train={"lr": 0.0003, "brightness": 0.4}
    )
    """The recipe of the small branches that `--improve` the first model's classes. With `null`, or without
    this key, they follow `small`."""
    learn: Recipe = Recipe(passes=16, norm="batch", decoys=96, margin=8, new_rows=3.0, train={"lr": 0.001})
    """The recipe of a full branch that learns from boxes alone."""

    @field_validator("graft", "distil", "retrain", "small", "refine", "learn", mode="before")
    @classmethod
    def _on_its_own_defaults(cls, given: Any, info: ValidationInfo) -> Any:
        """A key that params.yaml leaves out keeps the default of this recipe."""
        defaults = cls.model_fields[str(info.field_name)].default.model_dump(by_alias=True)
        return defaults | given if isinstance(given, dict) else given

    def schedule(
        self, recipe: Recipe, train: Train, family: str, images: int, part: Part = "whole"
    ) -> Schedule:
        settings, (least, most) = train.resolved(family, recipe.train), recipe.steps
        steps = min(max(math.ceil(recipe.passes * images / settings.batch_size), least), most)
        if self.epochs:
            steps = count_steps(self.epochs, images, settings)
        trial = math.ceil(min(steps / 2, _TRIAL_STEPS * math.sqrt(steps)))
        rest = max(steps - trial, 1)
        early = min(rest, max(math.ceil(_EARLY_STEPS * math.sqrt(steps)), least - trial))
        parts = {"whole": steps, "trial": trial, "rest": rest, "early": early, "late": rest - early}
        return Schedule(settings, parts[part])
