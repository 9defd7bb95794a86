"""What a merge method is given, and what it says of itself before it runs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from tgrd.common.errors import UserError, listed
from tgrd.config.method import Label
from tgrd.data.dataset import TRUE_LABEL, Dataset
from tgrd.detectors.base import Detector, Teacher
from tgrd.detectors.extras import EXTRAS, Task
from tgrd.labelling.exclusion import exclusive_pairs
from tgrd.labelling.filling import count_boxes
from tgrd.merging.models.joined import Named, parts_of
from tgrd.merging.planning.cost import flops, has_layers
from tgrd.merging.settings import Merge, Recipe
from tgrd.merging.training.trainer import Trainer

_PLENTY = 10  # model-labelled boxes that are worth one true box
NOTHING_TO_TRAIN = (
    "Every model gives only boxes, so there is no network to train. Add --student FILE: a YOLO or an FPN "
    "detector, which learns their classes from --data. Or keep the models whole with --method join."
)


@dataclass(frozen=True, eq=False)
class Images:
    """The training images, in the merged model's classes."""

    given: Dataset  # with the true labels alone
    label: Label
    model_labelled: Dataset | None = None  # with the models' boxes in the gaps; None: no model has looked

    @property
    def filled(self) -> Dataset:
        return self.given if self.model_labelled is None else self.model_labelled

    @cached_property
    def exclusive(self) -> np.ndarray:
        return exclusive_pairs(self.given, self.label)

    def exclusive_among(self, classes: Sequence[str]) -> np.ndarray:
        columns = [self.given.classes.index(name) for name in classes]
        return self.exclusive[np.ix_(columns, columns)]

    @cached_property
    def rare(self) -> set[str]:
        """The classes with too few boxes to train on. Until the models have looked, any gap may hold many."""
        is_counted = self.given.labelled.all(axis=0) | (self.model_labelled is not None)
        return self._named(is_counted & (count_boxes(self.filled) < self.label.least_boxes))

    @cached_property
    def plentiful(self) -> set[str]:
        """The classes that a network can learn from these boxes alone."""
        least = self.label.least_boxes
        return self._named((count_boxes(self.given) >= least) | (count_boxes(self.filled) >= _PLENTY * least))

    def with_gaps_in(self, classes: Sequence[str]) -> Dataset:
        """Return `filled` without the model-labelled boxes of these classes, which soft targets replace."""
        filled, soft = self.filled, np.isin(self.filled.classes, classes)
        kept = filled.keep_boxes((filled.scores == TRUE_LABEL) | ~soft[filled.labels])
        return replace(kept, labelled=np.where(soft, self.given.labelled, filled.labelled))

    def take(self, images: np.ndarray) -> Images:
        """Return these images alone."""
        filled = None if self.model_labelled is None else self.model_labelled.take(images)
        return replace(self, given=self.given.take(images), model_labelled=filled)

    def _named(self, mask: np.ndarray) -> set[str]:
        return {self.given.classes[index] for index in np.flatnonzero(mask)}


@dataclass(frozen=True, eq=False)
class Job:
    models: Mapping[str, Teacher]  # by name, in the user's order
    start: Teacher  # the student, or else the first network that can be trained, or else the first model
    settings: Merge
    aliases: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # those applied to each model
    new_classes: Sequence[str] = ()  # labelled classes that no model knows
    images: Images | None = None

    @cached_property
    def sources(self) -> dict[str, str | None]:
        """The merged model's classes in order, each with the first model that gives it, if one does."""
        known = [one for model in self.models.values() for one in model.classes]
        sources: dict[str, str | None] = dict.fromkeys([*known, *self.new_classes])
        for name, own in reversed(self.given_by.items()):
            sources |= dict.fromkeys(own, name)
        return sources

    @property
    def base(self) -> Detector:
        """The network from which trainings start."""
        if not isinstance(self.start, Detector):
            raise UserError(NOTHING_TO_TRAIN)
        return self.start

    @property
    def classes(self) -> list[str]:
        return list(self.sources)

    @property
    def improved(self) -> Sequence[str]:
        """The known classes that a branch learns anew. A student learns from every label in any case."""
        return () if self.settings.method == "distil" or self.settings.student else self.settings.improve

    @property
    def added(self) -> list[str]:
        """The classes that the first model does not give, and those that are learned anew."""
        first = next(iter(self.models))
        return [one for one, source in self.sources.items() if source != first or one in self.improved]

    @cached_property
    def unit(self) -> int:
        """The FLOPs that count as a compute of 1: the first model's, or the base's if that has no layers."""
        first = next(iter(self.models.values()))
        return flops(first if has_layers(first) else self.base)

    @property
    def limit(self) -> float:
        """The most FLOPs that a trained result may cost."""
        return self.settings.compute * self.unit if self.settings.compute else math.inf

    @property
    def data(self) -> Images:
        if self.images is None:
            raise UserError(f"--method {self.settings.method} trains on images. Add --data, or use join.")
        return self.images

    @cached_property
    def given_by(self) -> dict[str, list[str]]:
        """The classes that each model is the first to know; a model with none is left out.

        A renamed class counts by its old name. So where one model's cars and another's trucks are both called
        vehicles, both models give that class. A later model with masks, keypoints or angles for a class goes
        before one that has only boxes.
        """
        givers: dict[tuple[str, str], tuple[str, bool]] = {}  # by new and old name
        for name, model in self.models.items():
            renamed = {(new, old) for old, new in self.aliases.get(name, {}).items() if new in model.classes}
            tasks = dict(zip(model.classes, model.tasks, strict=True))
            for key in renamed | {(one, one) for one in set(model.classes) - dict(renamed).keys()}:
                has_extras = self.keeps_extras and tasks[key[0]] != "detect"
                if key not in givers or has_extras > givers[key][1]:
                    givers[key] = name, has_extras
        pairs = {(name, new) for (new, _), (name, _) in givers.items()}
        given = {
            name: [one for one in model.classes if (name, one) in pairs]
            for name, model in self.models.items()
        }
        return {name: own for name, own in given.items() if own}

    @property
    def keeps_extras(self) -> bool:
        """Whether masks, keypoints and angles must stay: no training that would lose them was asked for."""
        return self.settings.method in ("auto", "join") and not self.settings.student

    def extras(self, name: str) -> str:
        """Name what a model gives beside boxes for its classes here, such as "masks"; it may be nothing."""
        model, own = self.models[name], self.given_by.get(name, [])
        tasks = {task for one, task in zip(model.classes, model.tasks, strict=True) if one in own}
        return " and ".join(words for task, words in EXTRAS.items() if task in tasks)

    def displaced(self, name: str) -> dict[str, Task]:
        """Return the task of each class whose masks, keypoints or angles another model's class displaces."""
        tasks = {
            other: dict(zip(model.classes, model.tasks, strict=True)) for other, model in self.models.items()
        }
        return {
            one: task
            for one, task in tasks[name].items()
            if one not in self.given_by.get(name, [])
            and task not in ("detect", tasks[str(self.sources[one])][one])
        }

    @property
    def first(self) -> str | None:
        """The model that a graft keeps: the first whose layers tgrd can read."""
        return next((name for name in self.given_by if has_layers(self.models[name])), None)

    def networks(self, name: str) -> list[Named]:
        """Return a model's networks, with names only for the classes that it gives."""
        own = set(self.given_by[name]) - set(self.improved)
        return [
            (part, [one if one in own else None for one in classes])
            for part, classes in parts_of(self.models[name])
        ]

    @cached_property
    def boxes(self) -> dict[str, int]:
        """The number of each class's true and confident model-labelled boxes in the training images."""
        if self.images is None:
            return dict.fromkeys(self.sources, 0)
        return dict(zip(self.classes, count_boxes(self.images.filled).tolist(), strict=True))

    def too_few(self, name: str | None = None) -> list[str]:
        """Return the classes that the images hardly show: of one model, or else of all."""
        classes = self.given_by[name] if name else self.classes
        return [one for one in classes if self.images is None or one in self.images.rare]

    @property
    def at_risk(self) -> list[str]:
        """The classes that a model knows and the images hardly show, which a training would lose."""
        return [one for one in self.too_few() if self.sources[one]]

    def counted(self, classes: Sequence[str], most: int = 100) -> str:
        """Name the classes for a sentence, each with its number of boxes."""
        return listed([f"{one} ({self.boxes[one]})" for one in classes], most)

    def warn_of_few_boxes(self, classes: Sequence[str]) -> list[str]:
        """Return a warning if some of these classes, which are taught by boxes alone, have too few."""
        others = {*self.base.classes, *self.data.plentiful, *self.too_few()}
        if not (few := [one for one in classes if one not in others]):
            return []
        return [
            f"{len(few)} classes are taught through boxes alone, and the images hold under "
            f"{_PLENTY * self.data.label.least_boxes} of each: {self.counted(few)}. Expect to lose most of "
            "their AP. Add images of them, labelled or not."
        ]


@dataclass(frozen=True, eq=False)
class Training:
    """A training that a method will run, in enough detail to tell how long it takes."""

    recipe: Recipe
    images: int
    trained: Detector
    share: float  # of that detector's compute, which is trained
    frozen: Sequence[Detector] = ()  # these run at every step too
    is_certain: bool = True  # false: it runs only if the trainings before it fall short


@dataclass(frozen=True, eq=False)
class Outline:
    """What a method would make of a job."""

    architecture: str
    compute: float  # FLOPs: exact if there is no training, and else at most
    unchanged: Sequence[str] = ()  # the models whose predictions are kept by construction
    trainings: Sequence[Training] = ()
    warnings: Sequence[str] = ()
    is_join: bool = False  # the method finds nothing to do but to keep every network whole
    least_compute: float | None = None  # if the method can make do with less than `compute`


class Method(Protocol):
    """A method is a module with these two functions."""

    def outline(self, job: Job) -> Outline:
        """Say what `run` would do, without training. Raise UserError if the method cannot do this job."""

    def run(self, job: Job, trainer: Trainer) -> Teacher:
        """Return the merged model, whose classes are `job.classes`."""


def architecture_of(detector: Teacher) -> str:
    family, backbone = detector.spec.family, detector.spec.architecture.backbone
    if family != "yolo":
        return f"{family} on {backbone}"
    return "YOLO" if backbone == "yolo" else backbone  # some checkpoints do not say which
