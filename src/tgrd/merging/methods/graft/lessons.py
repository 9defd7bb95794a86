"""Sorting a graft's models into those that stay whole and those that teach a branch, within `--compute`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tgrd.common.errors import UserError
from tgrd.data.dataset import Dataset
from tgrd.data.detections import overlaps
from tgrd.detectors.base import Detector, Teacher
from tgrd.detectors.inference import detect
from tgrd.labelling.calibration import MATCH_IOU
from tgrd.labelling.contest import UNSURE
from tgrd.merging.job import Job
from tgrd.merging.methods.graft import cutting
from tgrd.merging.methods.graft.small import Size, Small, can_be_small, needed_strides, small_branch
from tgrd.merging.models.grafted import Branch, trunk_of
from tgrd.merging.planning.cost import branch_flops, flops, has_layers, widening
from tgrd.merging.settings import NEW_CLASSES
from tgrd.runtime.processes import World

_LEAST_MISSES = 3  # true boxes, of which a model finds none, that show it to be blind to their class


@dataclass(frozen=True, eq=False)
class Lesson:
    """What one branch is to learn."""

    job: Job
    name: str
    classes: Sequence[str]
    donor: Teacher | None = None  # a model other than the first that knows the classes

    @property
    def is_improving(self) -> bool:
        return bool(set(self.classes) & set(self.job.improved))

    @cached_property
    def data(self) -> Dataset:
        """The training images in this lesson's classes. Only true labels teach a class that is new."""
        images = self.job.data
        return (images.given if self.name == NEW_CLASSES else images.filled).with_classes(self.classes)

    @cached_property
    def images(self) -> int:
        """How many images have something to teach. That sets the length of a training."""
        is_labelled = self.job.data.given.with_classes(self.classes).labelled.any(axis=1)
        return int((is_labelled | self.data.has_instance(self.classes)).sum()) or len(self.data)

    def smalls(self) -> list[tuple[Small, int]]:
        """Build the small branches within `merge.branch_compute`, each with its price, cheapest first."""
        trunk, found = self.job.base, dict[int, Small]()
        if not can_be_small(trunk):
            return []
        strides = needed_strides(trunk, self.data)
        for head, stages in self.job.settings.branch_sizes:
            small = small_branch(trunk, self.classes, strides, Size(head, stages))
            found.setdefault(self.price(small.branch), small)
        budget = self.job.settings.branch_compute * flops(trunk)
        return [(found[price], price) for price in sorted(found) if price <= budget]

    @cached_property
    def small_prices(self) -> list[int]:
        return [price for _, price in self.smalls()]

    @cached_property
    def full_prices(self) -> tuple[int, int]:
        """The least and the most that the full branch can cost, of a donor's layers or the first model's."""
        trunk = self.job.base
        if not isinstance(self.donor, Detector):
            price = self.price(cutting.own_branch(trunk.with_classes(self.classes)))
            return price, price
        least = self.price(cutting.cheapest_branch(trunk, self.donor))
        return least, max(
            least, round(self.job.settings.branch_compute * max(flops(trunk), flops(self.donor)))
        )

    @property
    def least(self) -> int:
        return min([*self.small_prices, self.full_prices[0]])

    def price(self, branch: Branch) -> int:
        """Return the FLOPs that a branch adds, in merged.pt too."""
        trunk, own = self.job.base, branch.detector
        return branch_flops(branch, trunk) + widening(
            own, own.classes, self.job.classes, trunk.spec.image_size
        )


@dataclass(frozen=True, eq=False)
class Layout:
    """What a graft makes of each model."""

    job: Job
    whole: Sequence[str]  # the first model, and those that are joined to it
    exact: dict[str, Branch]  # for the models that have the first one's backbone, and so need no training
    forcing: dict[str, list[str]]  # the rare classes of each model that has any, whether it is whole or not

    @cached_property
    def lessons(self) -> list[Lesson]:
        job, lessons = self.job, []
        for name, own in job.given_by.items():
            donor = None if name == job.first else job.models[name]
            if name not in (*self.whole, *self.exact):
                lessons.append(Lesson(job, name, own, donor))
            elif improved := [one for one in job.improved if job.sources[one] == name]:
                lessons.append(Lesson(job, f"{name}_improved", improved, donor))
        return lessons + [Lesson(job, NEW_CLASSES, job.new_classes)] * bool(job.new_classes)

    @cached_property
    def fixed(self) -> int:
        """The FLOPs of all that is not trained."""
        job = self.job
        total = sum(Lesson(job, name, ()).price(branch) for name, branch in self.exact.items())
        for part, names in (named for name in self.whole for named in job.networks(name)):
            total += flops(part) + widening(part, names, job.classes, part.spec.image_size)
        return total

    @property
    def least(self) -> int:
        return self.fixed + sum(lesson.least for lesson in self.lessons)

    def room_for(self, lesson: Lesson) -> float:
        """Return the FLOPs that a lesson's branch may cost, if every other one is as cheap as it can be."""
        return self.job.limit - self.least + lesson.least


def lay_out(job: Job) -> Layout:
    """A model with a rare class stays whole, as far as the limit allows. The costliest gives way first."""
    first, trunk = first_of(job)
    whole, exact, forcing = [], {}, {}
    for name in job.given_by:
        model, has_extras = job.models[name], job.keeps_extras and bool(job.extras(name))
        if name == first or not isinstance(model, Detector):  # a model of several networks has no one cut
            whole += [name] * (has_layers(model) or has_extras)
        elif branch := cutting.exact_branch(trunk, model):
            exact[name] = branch
        elif has_extras:
            whole.append(name)
        elif rare := _findable(job, model, job.too_few(name)):
            whole.append(name)
            forcing[name] = rare
    layout = Layout(job, whole, exact, forcing)
    for name in sorted(forcing, key=lambda name: -flops(job.models[name])):
        if job.settings.compute and layout.least > job.limit:
            layout = replace(layout, whole=[one for one in layout.whole if one != name])
    return layout


def first_of(job: Job) -> tuple[str, Detector]:
    """Return the name of the model that is kept, and the network whose feature maps the branches read."""
    if job.first is None:
        raise UserError(
            "A graft needs a model that gives more than boxes. Use --method distil and --student."
        )
    trunk = trunk_of(job.networks(job.first)[0][0])
    assert isinstance(trunk, Detector)
    return job.first, trunk


def _findable(job: Job, model: Teacher, classes: Sequence[str]) -> list[str]:
    """Return the classes without those of which the model finds no true box: a branch cannot lose those."""
    truth = job.data.given.keep_boxes(~job.data.given.ignore).with_classes(classes)
    counts = np.bincount(truth.labels, minlength=len(classes))
    blind = {name for name, count in zip(classes, counts, strict=True) if count >= _LEAST_MISSES}
    if blind:
        truth = truth.take(np.flatnonzero(truth.has_instance(list(blind))))
        found = detect(model, truth, World(model.device), UNSURE, label="looking for rare classes")
        for image, box, label in zip(truth.owners(), truth.boxes, truth.labels, strict=True):
            own = (found.images == image) & (found.labels == found.classes.index(classes[label]))
            if (overlaps(box[None], found.boxes[own]) >= MATCH_IOU).any():
                blind.discard(classes[label])
    return [name for name in classes if name not in blind]
