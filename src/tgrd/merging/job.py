"""What a merge is given: its models, which of them gives each class, and the training images."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from tgrd.common.errors import UserError, listed
from tgrd.config.method import Label
from tgrd.config.training import Train
from tgrd.data.dataset import TRUE_LABEL, Dataset
from tgrd.detectors.base import Detector, Teacher
from tgrd.detectors.extras import EXTRAS, Task
from tgrd.importing.subset import keep_classes
from tgrd.labelling.exclusion import exclusive_pairs
from tgrd.labelling.filling import count_boxes
from tgrd.merging.models.grafted import trunk_of
from tgrd.merging.models.joined import Named, parts_of
from tgrd.merging.planning.cost import flops, has_layers
from tgrd.merging.planning.plan import Plan
from tgrd.merging.settings import Merge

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
    absent: Sequence[str] = ()  # classes that their model does not find in a sample of the images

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
        return self._named(is_counted & (count_boxes(self.filled) < self.label.least_boxes)) | {*self.absent}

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

    def labelled_for(self, classes: Sequence[str]) -> np.ndarray:
        """Return the numbers of the images that are labelled for any of these classes."""
        return np.flatnonzero(self.filled.with_classes(classes).labelled.any(axis=1))

    def take(self, images: np.ndarray) -> Images:
        """Return these images alone."""
        filled = None if self.model_labelled is None else self.model_labelled.take(images)
        return replace(self, given=self.given.take(images), model_labelled=filled)

    def _named(self, mask: np.ndarray) -> set[str]:
        return {self.given.classes[index] for index in np.flatnonzero(mask)}


@dataclass(frozen=True, eq=False)
class Job:
    models: Mapping[str, Teacher]  # by name, in the user's order
    settings: Merge
    aliases: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # those applied to each model
    new_classes: Sequence[str] = ()  # labelled classes that no model knows
    student: Detector | None = None  # trainings start from it, and not from the first model
    images: Images | None = None
    validation: Dataset | None = None  # on which a trained branch is compared with its donor
    train: Train = field(default_factory=Train)  # the settings that each recipe changes
    plan: Plan | None = None  # once there is one, `given_by` and `first` are read from it

    @cached_property
    def given_by(self) -> dict[str, list[str]]:
        """The classes that each model is the first to know; a model with none is left out.

        A renamed class counts by its old name. So where one model's cars and another's trucks are both called
        vehicles, both models give that class. A later model with masks, keypoints or angles for a class goes
        before one that has only boxes.
        """
        if self.plan:
            return self.plan.given_by
        givers: dict[tuple[str, str], tuple[str, bool]] = {}  # by new and old name
        for name, tasks in self.tasks.items():
            renamed = {(new, old) for old, new in self.aliases.get(name, {}).items() if new in tasks}
            for key in renamed | {(same, same) for same in tasks.keys() - dict(renamed).keys()}:
                has_extras = self.keeps_extras and tasks[key[0]] != "detect"
                if key not in givers or has_extras > givers[key][1]:
                    givers[key] = name, has_extras
        pairs = {(name, new) for (new, _), (name, _) in givers.items()}
        given = {name: [new for new in tasks if (name, new) in pairs] for name, tasks in self.tasks.items()}
        return {name: own for name, own in given.items() if own}

    @cached_property
    def first(self) -> str:
        """The first model: a graft keeps it, trainings start from it, and compute is counted against it.

        It is the earliest that gives more than boxes, or the earliest of all if none does.
        """
        if self.plan:
            return self.plan.first
        return min(self.given_by, key=lambda name: not has_layers(self.models[name]))

    @cached_property
    def base(self) -> Detector:
        """The network from which trainings start: the student, or else the first model without branches."""
        if not (self.student or has_layers(self.models[self.first])):
            raise UserError(NOTHING_TO_TRAIN)
        return self.student or base_of(self.models[self.first], self.first)

    @cached_property
    def first_flops(self) -> int:
        """The FLOPs that count as a compute of 1. A student's count if no model gives more than boxes."""
        first = self.models[self.first]
        counted = flops(first if has_layers(first) else self.student or first)
        return counted or sum(map(flops, self.models.values())) or 1  # an ONNX graph may count as none

    @property
    def limit(self) -> float:
        """The most FLOPs that a trained result may cost."""
        return self.settings.compute * self.first_flops if self.settings.compute else math.inf

    @cached_property
    def sources(self) -> dict[str, str | None]:
        """The merged model's classes in order, each with the first model that gives it, if one does."""
        known = [label for model in self.models.values() for label in model.classes]
        sources: dict[str, str | None] = dict.fromkeys([*known, *self.new_classes])
        for name, own in reversed(self.given_by.items()):
            sources |= dict.fromkeys(own, name)
        return sources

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
        return [name for name in self.classes if self.sources[name] != self.first or name in self.improved]

    @property
    def data(self) -> Images:
        if self.images is None:
            raise UserError(f"--method {self.settings.method} trains on images. Add --data, or use join.")
        return self.images

    @cached_property
    def tasks(self) -> dict[str, dict[str, Task]]:
        """What each model gives for each of its classes."""
        models = self.models.items()
        return {name: dict(zip(model.classes, model.tasks, strict=True)) for name, model in models}

    @property
    def keeps_extras(self) -> bool:
        """Whether masks, keypoints and angles must stay: no training that would lose them was asked for."""
        return self.settings.method in ("auto", "join") and not self.settings.student

    def extras(self, name: str) -> str:
        """Name what a model gives beside boxes for its classes here, such as "masks"; it may be nothing."""
        tasks = {self.tasks[name][label] for label in self.given_by.get(name, [])}
        return " and ".join(words for task, words in EXTRAS.items() if task in tasks)

    def displaced(self, name: str) -> dict[str, Task]:
        """Return the task of each class whose masks, keypoints or angles another model's class displaces."""
        return {
            label: task
            for label, task in self.tasks[name].items()
            if label not in self.given_by.get(name, [])
            and task not in ("detect", self.tasks[str(self.sources[label])][label])
        }

    def networks(self, name: str) -> list[Named]:
        """Return a model's networks, with names only for the classes that it gives."""
        own = set(self.given_by[name]) - set(self.improved)
        return [
            (part, [label if label in own else None for label in classes])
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
        return [label for label in classes if self.images is None or label in self.images.rare]

    @property
    def at_risk(self) -> list[str]:
        """The classes that a model knows and the images hardly show, which a training would lose."""
        return [name for name in self.too_few() if self.sources[name]]

    def counted(self, classes: Sequence[str]) -> str:
        """Name the classes for a sentence, each with its number of boxes."""
        return listed([f"{name} ({self.boxes[name]})" for name in classes], 100)

    def warn_of_few_boxes(self, classes: Sequence[str]) -> list[str]:
        """Return a warning if some of these classes, which are taught by boxes alone, have too few."""
        others = {*self.base.classes, *self.data.plentiful, *self.too_few()}
        if not (few := [name for name in classes if name not in others]):
            return []
        return [
            f"{len(few)} classes are taught through boxes alone, and the images hold under "
            f"{_PLENTY * self.data.label.least_boxes} of each: {self.counted(few)}. Expect to lose most of "
            "their AP. Add images of them, labelled or not."
        ]


def base_of(model: Teacher, source: object) -> Detector:
    """Return the model's first network without any branches, with its classes as the model names them."""
    network, names = parts_of(model)[0]
    trunk = trunk_of(network)
    if not isinstance(trunk, Detector):
        raise UserError(
            f"{source} gives only boxes, so it cannot be trained. Give --student a YOLO or FPN model."
        )
    names = names[: len(trunk.classes)]
    if tuple(names) == trunk.classes and len(set(names)) == len(names):
        return trunk
    rows = [row for row, name in enumerate(names) if name and name not in names[:row]] or [0]
    numbered = copy.copy(trunk)  # its names may repeat, and its rows' numbers cannot
    numbered.spec = trunk.spec.model_copy(update={"classes": tuple(map(str, range(len(names))))})
    base = keep_classes(numbered, [str(row) for row in rows])
    base.rename({str(row): names[row] or "unused" for row in rows})
    return base.eval()


def architecture_of(detector: Teacher) -> str:
    family, backbone = detector.spec.family, detector.spec.architecture.backbone
    if family != "yolo":
        return f"{family} on {backbone}"
    return "YOLO" if backbone == "yolo" else backbone  # some checkpoints do not say which
