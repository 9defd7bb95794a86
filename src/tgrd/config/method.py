"""The settings of each part of the method. The defaults are the paper's recipe."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from tgrd.config.section import Section
from tgrd.config.training import Fraction, Overrides


class Label(Section):
    """How experts fill the gaps in partly labelled data."""

    method: Literal["calibrated", "plain", "none"] = "calibrated"
    """`plain` takes every box over `threshold`, and `none` teaches the gaps as background."""
    threshold: Fraction = 0.4
    """The score from which a box counts as sure, where no labels calibrate its model."""
    scales: Annotated[tuple[PositiveFloat, ...], Field(min_length=1)] = (0.875, 1.0, 1.125)
    """Each model sees each image at these multiples of its input size. Each costs a pass over the data."""
    least_boxes: PositiveInt = 20
    """The images show a class when they hold this many true or sure boxes of it."""
    exclusive: Literal["all"] | tuple[tuple[str, ...], ...] = ()
    """Lists of classes that never share a box."""


class Idtd(Section):
    fit_images: PositiveInt = 1000
    """The probe images on which the adaptors are fitted."""
    eval_images: PositiveInt = 1000
    """The probe images on which they are scored. Both sets shrink if the data is smaller."""
    batch_size: PositiveInt = 8
    """The probe images in one pass."""
    fit: Literal["closed_form", "gradient"] = "closed_form"
    """How the adaptors are fitted. `gradient` is the paper's way, and is slower."""
    ridge: PositiveFloat = 1e-4
    """The closed form's penalty, relative to a channel's mean variance."""
    steps: PositiveInt = 2000
    """The gradient fit's steps of Adam."""
    lr: PositiveFloat = 0.01
    """The gradient fit's learning rate."""
    seed: NonNegativeInt = 0
    """The seed that draws the probe images."""


Order = Literal["greedy", "cheapest", "reverse", "random", "replan"] | tuple[str, ...]


class Planner(Section):
    order: Order = "greedy"
    """`cheapest` has the least sum of scores, and `replan` scores the real carrier at each step. A list of
    the experts is also allowed."""


class Afd(Section):
    weight: NonNegativeFloat = 1.0
    """The weight of the feature distillation. 0 turns it off."""
    decay: Literal["none", "linear"] = "none"
    """With `linear`, the weight falls to zero over the learning rate's schedule."""
    foreground: PositiveFloat = 1.0
    """How many times a cell inside a box counts."""
    adaptors: Literal["random", "fitted"] = "random"
    """How new adaptors start. `fitted` uses IDTD's closed form on eight training batches."""


class Step(Section):
    k: PositiveInt
    prev: NonNegativeInt


class Progressive(Section):
    steps: tuple[Step, ...]
    """One entry for each expert: `{k: 1, prev: 0}`, `{k: 2, prev: 1}` and so on."""
    epochs: PositiveFloat = 12
    """The epochs of each step. A control gets this times the number of experts."""
    schedule: Literal["restart", "continuous"] = "restart"
    """With `continuous`, all steps share one warm-up, optimiser and learning rate schedule."""
    grow: Literal["stepwise", "at_once"] = "stepwise"
    """With `at_once`, all classes and data are there from the first step, and only the teacher changes."""
    turns: Literal["equal_steps", "equal_shares"] = "equal_steps"
    """How a continuous schedule is divided. `equal_shares` gives each expert the same sum of learning rate
    times AFD weight, so later turns are longer."""
    teachers: Literal["current", "visited"] = "current"
    """With `visited`, the earlier experts go on teaching, and the loss is their mean."""
    afd: Afd = Afd()
    """The feature distillation of the steps."""
    train: Overrides = Field(default_factory=dict)
    """Keys of `train` for the steps and the controls."""


class Control(Section):
    """A control runs when its key is present."""

    avg_fpn: Afd | None = None
    """Distils from the mean of the experts' feature maps. It has the keys of `progressive.afd`."""
    joint: Section | None = None
    """Trains with no distillation. Its value is `{}`."""
    together: Afd | None = None
    """Distils from every expert at once. It has the keys of `progressive.afd`."""


class Reciprocal(Section):
    epochs: PositiveFloat = 12
    """The epochs of each reciprocal training."""
    lambda_exp: NonNegativeFloat = 1.0
    """The weight of the expert's term. 0 turns it off."""
    lambda_glob: NonNegativeFloat = 1.0
    """The weight of the carrier's term. 0 turns it off."""
    sigmoid_weight: NonNegativeFloat = 1.0
    """A factor on a term whose frozen head is dense."""
    softmax_weight: NonNegativeFloat = 0.5
    """A factor on a term whose frozen head is Faster R-CNN's."""
    temperature: PositiveFloat = 3.0
    """The temperature of that softmax."""
    adaptors: Literal["identity", "fitted"] = "identity"
    """How the adaptors before the carrier's head start. The presets use `fitted`, since the identity joins
    unrelated channels and its first gradients swamp the detection loss."""
    carrier_classes: Literal["all", "lacking"] = "all"
    """With `lacking`, the carrier teaches only the classes that the expert does not know."""
    train: Overrides = Field(default_factory=dict)
    """Keys of `train` for these trainings."""


class Evaluate(Section):
    split: Literal["val", "holdout"] = "val"
    """The images that are scored. `holdout` needs `partition.holdout`."""
    score_threshold: Fraction = 0.05
    """The least score of a detection."""
    max_detections: Annotated[int, Field(ge=1, le=100)] = 100
    """The most detections in an image, up to 100."""
    batch_size: PositiveInt = 8
    """The images in one pass."""
    evaluator: Literal["hotcoco", "pycocotools"] = "hotcoco"
    """The library that computes AP."""
    samples: NonNegativeInt = 6
    """The images that the report may show. 0 keeps your images out of git."""


class Report(Section):
    title: str = "TGRD"
    """The page's title."""
    published: bool = False
    """Whether the paper's COCO tables stand under the measured ones, marked as the paper's."""
