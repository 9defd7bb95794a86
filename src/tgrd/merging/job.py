"""What a merge method is given, and what it says of itself before it runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from tgrd.common.errors import UserError
from tgrd.config.method import Label
from tgrd.data.dataset import TRUE_LABEL, Dataset
from tgrd.detectors.base import Detector, Teacher
from tgrd.labelling.exclusion import exclusive_pairs
from tgrd.labelling.filling import count_boxes
from tgrd.merging.cost import is_open
from tgrd.merging.models.joined import Named, parts_of
from tgrd.merging.settings import NEW_CLASSES, Merge, Recipe
from tgrd.merging.trainer import Trainer

_PLENTY = 10  # model-labelled boxes that are worth one true box


@dataclass(frozen=True, eq=False)
class Images:
    """The training images, in the merged model's classes."""

    given: Dataset  # with the true labels alone
    filled: Dataset  # with the experts' boxes in the gaps
    label: Label

    @cached_property
    def exclusive(self) -> np.ndarray:
        return exclusive_pairs(self.given, self.label)

    def exclusive_among(self, classes: Sequence[str]) -> np.ndarray:
        columns = [self.given.classes.index(name) for name in classes]
        return self.exclusive[np.ix_(columns, columns)]

    @cached_property
    def plentiful(self) -> set[str]:
        """The classes that a network can learn from these boxes alone."""
        least = self.label.least_boxes
        enough = (count_boxes(self.given) >= least) | (count_boxes(self.filled) >= _PLENTY * least)
        return {name for name, has in zip(self.given.classes, enough, strict=True) if has}

    def leaving_to_teachers(self, classes: Sequence[str]) -> Dataset:
        """`filled`, with the gaps of these classes open again, for teachers whose soft outputs fill them."""
        filled, soft = self.filled, np.isin(self.filled.classes, classes)
        kept = filled.keep_boxes((filled.scores == TRUE_LABEL) | ~soft[filled.labels])
        return replace(kept, labelled=np.where(soft, self.given.labelled, filled.labelled))


@dataclass(frozen=True, eq=False)
class Job:
    models: Mapping[str, Teacher]  # the experts, in their order
    base: Detector  # where `distil` and `learn` start: the student, or the first network that can be trained
    settings: Merge
    images: Images | None = None
    aliases: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # each expert's

    @cached_property
    def owners(self) -> dict[str, str]:
        """Each of the merged model's classes, in its order, and the first expert that knows it."""
        owners: dict[str, str] = {}
        for expert, model in self.models.items():
            owners |= {name: expert for name in model.classes if name not in owners}
        return owners

    @property
    def classes(self) -> list[str]:
        return list(self.owners)

    @property
    def data(self) -> Images:
        if self.images is None:
            raise UserError(f"--method {self.settings.method} trains on images. Add --data, or use join.")
        return self.images

    @cached_property
    def given_by(self) -> dict[str, list[str]]:
        """The classes that each expert is the first to know. One that was renamed counts by its old names, so
        where one model's cars and another's trucks are called vehicles, both give that class."""
        given: dict[str, list[str]] = {}
        known: set[tuple[str, str]] = set()
        for expert, model in self.models.items():
            renamed = {(new, old) for old, new in self.aliases.get(expert, {}).items()}
            own = renamed | {(name, name) for name in set(model.classes) - dict(renamed).keys()}
            fresh = {name for name, _ in own - known}
            given[expert], known = [name for name in model.classes if name in fresh], known | own
        return given

    def own(self, expert: str) -> list[str]:
        return self.given_by[expert]

    @property
    def contributors(self) -> list[str]:
        return [expert for expert in self.models if self.own(expert)]

    @property
    def host(self) -> str | None:
        """The first expert that is more than a teacher."""
        return next((expert for expert in self.contributors if is_open(self.models[expert])), None)

    def networks(self, expert: str) -> list[Named]:
        """An expert's networks, named only for the classes that it gives."""
        own = set(self.own(expert))
        return [
            (part, [name if name in own else None for name in names])
            for part, names in parts_of(self.models[expert])
        ]

    @cached_property
    def boxes(self) -> dict[str, int]:
        """Each class's true and sure model-labelled boxes in the training images."""
        if self.images is None:
            return dict.fromkeys(self.owners, 0)
        return dict(zip(self.classes, count_boxes(self.images.filled).tolist(), strict=True))

    def too_few(self, expert: str | None = None) -> list[str]:
        """The classes that the images do not show: all, or one expert's."""
        least = self.images.label.least_boxes if self.images else 1
        return [name for name in (self.own(expert) if expert else self.classes) if self.boxes[name] < least]

    @property
    def at_risk(self) -> list[str]:
        """What a model knows, and the images do not show."""
        return [name for name in self.too_few() if self.owners[name] != NEW_CLASSES]

    def thinly_taught(self, from_boxes: Sequence[str]) -> list[str]:
        """A warning, if some of these classes are new to the base, and shown but not plentiful."""
        others = {*self.base.classes, *self.data.plentiful, *self.too_few()}
        if not (thin := [f"{name} ({self.boxes[name]})" for name in from_boxes if name not in others]):
            return []
        return [
            f"{len(thin)} classes are taught through boxes alone, and the images hold under "
            f"{_PLENTY * self.data.label.least_boxes} of each: {some(thin, 100)}. Expect to lose most of "
            "their AP. Add images of them, labelled or not."
        ]


@dataclass(frozen=True, eq=False)
class Training:
    """Enough of a training to tell how long it will take."""

    recipe: Recipe
    images: int
    trained: Detector
    share: float  # of that detector's compute, which is trained
    frozen: Sequence[Detector] = ()  # these run at every step too


@dataclass(frozen=True, eq=False)
class Outline:
    architecture: str
    compute: float  # FLOPs, at most
    unchanged: Sequence[str] = ()  # the experts whose predictions are kept by construction
    trainings: Sequence[Training] = ()
    warnings: Sequence[str] = field(default_factory=list)


class Method(Protocol):
    """A module with these two functions."""

    def outline(self, job: Job) -> Outline:
        """Trains nothing. Raises UserError if the method cannot do this job."""

    def run(self, job: Job, trainer: Trainer) -> Teacher:
        """The merged model, with `job.classes`."""


def some(names: Sequence[str], most: int = 8) -> str:
    """The first names, for a sentence."""
    shown = ", ".join(" ".join(name.split()) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def architecture_of(detector: Teacher) -> str:
    family, backbone = detector.spec.family, detector.spec.architecture.backbone
    if family != "yolo":
        return f"{family} on {backbone}"
    return "YOLO" if backbone == "yolo" else backbone  # some checkpoints do not say which
