"""Training one lesson's branches: a short trial of every size, and the rest of the steps for one of them."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from torch import Tensor

from tgrd.common.progress import note
from tgrd.data.dataset import Dataset
from tgrd.detectors.base import Detector
from tgrd.detectors.yolo.detector import Yolo
from tgrd.importing.subset import keep_classes
from tgrd.merging.job import Images, Job
from tgrd.merging.methods.graft import cutting
from tgrd.merging.methods.graft.choosing import Candidate, good_enough
from tgrd.merging.methods.graft.lessons import (
    images_for,
    new_classes_lesson,
    price_of,
    small_recipe,
    source_of,
)
from tgrd.merging.methods.graft.objective import SideBySide
from tgrd.merging.methods.graft.scoring import detect_branches, detect_donor, selection_ap, selection_images
from tgrd.merging.methods.graft.small import small_branch
from tgrd.merging.models.grafted import Branch
from tgrd.merging.planning.plan import Lesson
from tgrd.merging.settings import NEW_CLASSES, Part, Recipe, Size
from tgrd.merging.training.backgrounds import Backgrounds
from tgrd.merging.training.blending import blend
from tgrd.merging.training.mixing import chances
from tgrd.merging.training.objective import OutputDistillation, RecipeObjective
from tgrd.merging.training.soft_targets import shares_cells
from tgrd.merging.training.trainer import Trainer


class Course:
    """The trainings of one lesson. `begin` lists its candidates, and `finish` trains one to the end."""

    def __init__(self, job: Job, lesson: Lesson, trainer: Trainer, key: str = "") -> None:
        self.job, self.lesson, self.trainer, self.key = job, lesson, trainer, key or f"graft/{lesson.name}"
        self.trunk = job.base.to(trainer.world.device).freeze()
        images = images_for(job, lesson.name)
        self.images = images.take(images.labelled_for(lesson.classes))
        self.candidates: list[Candidate] = []
        self.donor_ap: float | None = None  # on the selection images
        self._fitted: Mapping[str, Tensor] | None = None  # the adaptors of a donor's upper layers
        self._backgrounds: dict[int, Backgrounds] = {}  # by recipe

    def begin(self) -> list[Candidate]:
        """Return the candidates. If there is a choice, each is scored after a short trial."""
        job, lesson = self.job, self.lesson
        self.trainer.seed_for(self.key)
        for size, price in lesson.smalls:
            self.add_small(size, price)
        if not self.candidates:
            self.add_full(lesson.room)
        if lesson.has_trial:
            self._try(self.candidates)
            largest_wins = good_enough(self.candidates, job.settings.tolerance) is self.candidates[-1]
            if lesson.tries_full and largest_wins:
                self._try([self.add_full(lesson.room)])
            if lesson.can_match_donor and lesson.has_true_labels and (truth := self._selection[0]):
                found = detect_donor(job.models[str(lesson.donor)], truth, self.trainer.world)
                self.donor_ap, _ = selection_ap(truth, found)
        return self.candidates

    def finish(self, candidate: Candidate, part: Part = "rest") -> Candidate:
        """Train a candidate for the steps that are left, or a part of them, on the selection images too."""
        self._train([candidate], self.images, part if candidate.is_begun else "whole")
        if self.lesson.refines and candidate.small:
            blend(candidate.small.start, small_recipe(self.job, self.lesson).blend)
        return candidate

    def add_small(self, size: Size, price: int) -> Candidate:
        small = small_branch(self._source, self.lesson.classes, self.lesson.strides, *size)
        self.candidates.append(Candidate(small.branch, price, small))
        return self.candidates[-1]

    def add_full(self, room: float | None) -> Candidate:
        """Add the full branch: the donor's upper layers, or else a copy of the first model's own."""
        self.trainer.seed_for(self.key)
        if self._donor:
            branch = self._cut_donor(self._donor, room)
        else:
            branch = cutting.own_branch(self.trunk.with_classes(self.lesson.classes))
        self.candidates.append(Candidate(branch, price_of(self.job, branch)))
        return self.candidates[-1]

    @cached_property
    def _source(self) -> Yolo:
        return source_of(self.job, self.lesson)

    @cached_property
    def _donor(self) -> Detector | None:
        donor = self.lesson.donor and self.job.models[self.lesson.donor]
        if not isinstance(donor, Detector):
            return None
        return keep_classes(donor, self.lesson.classes).to(self.trainer.world.device).eval()

    @cached_property
    def _selection(self) -> tuple[Dataset, Images]:
        """The selection images with the boxes to score against, and the other images."""
        data = self.images.filled.with_classes(self.lesson.classes)
        is_held = selection_images(data, self.job.settings.held_out, self.trainer.seed_for(self.key))
        truth = self.images.given.with_classes(data.classes) if self.lesson.has_true_labels else data
        return truth.take(np.flatnonzero(is_held)), self.images.take(np.flatnonzero(~is_held))

    def _try(self, candidates: Sequence[Candidate]) -> None:
        truth, others = self._selection
        self._train(candidates, others, "trial")
        branches = [candidate.branch for candidate in candidates]
        each = detect_branches(self.trunk, branches, truth, self.trainer.world) if len(truth) else []
        for candidate, found in zip(candidates, each, strict=False):
            candidate.ap, candidate.resampled = selection_ap(truth, found)
        note(f"{self.key}: {self.lesson.measure} on the selection images {[own.ap for own in candidates]}")

    def _train(self, candidates: Sequence[Candidate], images: Images, part: Part) -> None:
        classes, settings, first = self.lesson.classes, self.job.settings, candidates[0]
        data, excludes = images.filled.with_classes(classes), images.exclusive_among(classes)
        weights = chances(data, images.given, favour_objects=True)
        objective: RecipeObjective
        if not first.small and self._donor:
            teachers = [(self._donor, classes)] if shares_cells(first.branch.detector, self._donor) else []
            data = images.with_gaps_in(classes).with_classes(classes) if teachers else data
            fitted = None if first.is_begun else self._fitted
            objective = OutputDistillation(
                first.branch, teachers, settings.graft, excludes, trunk=self.trunk, fitted=fitted
            )
        else:
            branches = [candidate.small or candidate.branch for candidate in candidates]
            recipe = small_recipe(self.job, self.lesson) if first.small else settings.learn
            teacher = self._donor if self.lesson.learns_outputs else None
            objective = SideBySide(branches, self.trunk, recipe, excludes, teacher, first.is_begun)
        step = part if len(candidates) > 1 else f"size_{self.candidates.index(first) + 1}_{part}"
        key = self.key if len(self.candidates) == 1 and part == "whole" else f"{self.key}/{step}"
        backgrounds = self._backgrounds_for(objective.recipe)
        self.trainer.fit(key, objective, data, weights, backgrounds, self.lesson.images, part)
        for candidate in candidates:
            candidate.is_begun = True

    def _backgrounds_for(self, recipe: Recipe) -> Backgrounds:
        """Decoys take a while to make, so a recipe's trainings share them."""
        if id(recipe) not in self._backgrounds:
            data = self.images.filled.with_classes(self.lesson.classes)
            made = self.trainer.backgrounds(self.key, self.trunk, data, recipe, self.lesson.images)
            self._backgrounds[id(recipe)] = made
        return self._backgrounds[id(recipe)]

    def _cut_donor(self, donor: Detector, room: float | None) -> Branch:
        resized, filled = copy.deepcopy(donor), self.images.filled.with_classes(self.lesson.classes)
        resized.set_image_size(self.trunk.spec.image_size)
        weights = chances(filled, self.images.given, favour_objects=True)
        random = np.random.default_rng(self.trainer.seed_for(self.key))
        shuffled = filled.take(random.choice(len(filled), len(filled), False, weights))
        cuts = cutting.candidates(self.trunk, resized, shuffled, self.job.settings.branch_compute)
        allowed = [cut for cut in cuts if room is None or price_of(self.job, cut.branch) <= room]
        best = cutting.best(allowed or cuts[:1]).branch
        # Every process takes the first one's choice, since unlike devices round the fit differently.
        choice = best.cut, best.links, best.adaptors.cpu().state_dict()
        cut, links, self._fitted = self.trainer.world.gather([choice])[0]
        rivals = ", ".join(f"{rival.branch.cut} (residual {rival.residual:.3f})" for rival in cuts)
        note(f"{self.key}: cut {cut}, of {rivals}")
        self.trainer.seed_for(self.key)
        return Branch(resized, cut, links).to(self.trunk.device)


def learn_new_classes(job: Job, trainer: Trainer) -> Detector:
    """Return a copy of the network that trainings start from, which knows only the classes of no model."""
    course = Course(job, new_classes_lesson(job), trainer, f"experts/{NEW_CLASSES}")
    (full,) = course.begin()
    trained = course.finish(full).branch.detector.state_dict()
    student = job.base.with_classes(job.new_classes)
    student.load_state_dict(student.state_dict() | trained)
    return student.eval()
