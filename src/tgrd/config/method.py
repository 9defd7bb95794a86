"""The settings of each part of the method. The defaults are the paper's recipe."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from tgrd.config.section import Section
from tgrd.config.training import Fraction, Overrides


class Label(Section):
    """How experts fill the gaps in partly labelled data."""

    method: Literal["calibrated", "plain", "none"] = "calibrated"
    threshold: Fraction = 0.4  # for `plain`, and for a class that cannot be calibrated
    scales: Annotated[tuple[PositiveFloat, ...], Field(min_length=1)] = (0.875, 1.0, 1.125)  # of its input
    least_boxes: PositiveInt = 20  # the images show a class when they hold this many true or sure boxes of it
    exclusive: Literal["all"] | tuple[tuple[str, ...], ...] = ()  # groups of classes that never share a box


class Idtd(Section):
    fit_images: PositiveInt = 1000
    eval_images: PositiveInt = 1000
    batch_size: PositiveInt = 8
    fit: Literal["closed_form", "gradient"] = "closed_form"
    ridge: PositiveFloat = 1e-4  # closed_form: relative to the mean variance of a channel
    steps: PositiveInt = 2000  # gradient
    lr: PositiveFloat = 0.01  # gradient
    seed: NonNegativeInt = 0


Order = Literal["greedy", "cheapest", "reverse", "random", "replan"] | tuple[str, ...]


class Plan(Section):
    order: Order = "greedy"


class Afd(Section):
    weight: NonNegativeFloat = 1.0
    decay: Literal["none", "linear"] = "none"  # to zero over the learning-rate schedule
    foreground: PositiveFloat = 1.0  # how much a cell inside a box counts, against 1 outside
    adaptors: Literal["random", "fitted"] = "random"  # fitted: they start from IDTD's closed form


class Step(Section):
    k: PositiveInt
    prev: NonNegativeInt


class Progressive(Section):
    steps: tuple[Step, ...]
    epochs: PositiveFloat = 12  # per step; a control gets this times the number of experts
    schedule: Literal["restart", "continuous"] = "restart"
    grow: Literal["stepwise", "at_once"] = "stepwise"  # at_once: all classes and data from the first step
    turns: Literal["equal_steps", "equal_shares"] = "equal_steps"  # how a continuous schedule is divided
    teachers: Literal["current", "visited"] = "current"  # visited: the earlier experts go on teaching
    afd: Afd = Afd()
    train: Overrides = Field(default_factory=dict)  # the controls get these too


class Control(Section):
    """A control runs when its key is present."""

    avg_fpn: Afd | None = None
    joint: Section | None = None
    together: Afd | None = None


class Reciprocal(Section):
    epochs: PositiveFloat = 12
    lambda_exp: NonNegativeFloat = 1.0
    lambda_glob: NonNegativeFloat = 1.0
    sigmoid_weight: NonNegativeFloat = 1.0  # KD through a dense head
    softmax_weight: NonNegativeFloat = 0.5  # KD through a two-stage head
    temperature: PositiveFloat = 3.0
    adaptors: Literal["identity", "fitted"] = "identity"  # how those before the carrier's head start
    carrier_classes: Literal["all", "lacking"] = "all"  # lacking: those that the expert does not know
    train: Overrides = Field(default_factory=dict)


class Evaluate(Section):
    split: Literal["val", "holdout"] = "val"
    score_threshold: Fraction = 0.05
    max_detections: Annotated[int, Field(ge=1, le=100)] = 100
    batch_size: PositiveInt = 8
    evaluator: Literal["hotcoco", "pycocotools"] = "hotcoco"
    samples: NonNegativeInt = 6


class Report(Section):
    title: str = "TGRD"
    published: bool = False  # show the paper's COCO figures beside the measured ones
