"""Planning a graft: what each model becomes, and which branches are tried, within `--compute`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tgrd.common.errors import UserError, listed
from tgrd.data.detections import overlaps
from tgrd.detectors.base import Detector, Teacher
from tgrd.detectors.inference import detect
from tgrd.labelling.calibration import MATCH_IOU
from tgrd.labelling.contest import UNSURE
from tgrd.merging.job import Job, architecture_of
from tgrd.merging.methods.graft import cutting
from tgrd.merging.methods.graft.lessons import (
    lesson_of,
    price_of,
    trainings_of,
    whole_price,
    with_whole_heads,
    within,
)
from tgrd.merging.planning.cost import branch_flops, flops, has_layers
from tgrd.merging.planning.plan import Lesson, Plan, Role
from tgrd.merging.planning.timing import Workload
from tgrd.merging.settings import NEW_CLASSES
from tgrd.runtime.processes import World

_LEAST_MISSES = 3  # true boxes, of which a model finds none, that show it to be blind to their class


def outline(job: Job) -> tuple[Plan, list[Workload]]:
    if not has_layers(job.models[job.first]):
        raise UserError(
            "A graft needs a model that gives more than boxes. Use --method distil and --student."
        )
    roles, forcing = _roles(job)
    plan = _priced(job, roles)
    for name in sorted(forcing, key=lambda name: -flops(job.models[name])):  # the costliest gives way first
        if _least_flops(plan) > job.limit:
            plan = _priced(job, plan.roles | {name: "donor"})
    spare = max(job.limit - _least_flops(plan), 0) if job.settings.compute else None
    lessons = [within(job, lesson, spare) for lesson in plan.lessons]
    if spare is None or len(lessons) == 1:  # or whole heads would take the other lessons' room
        lessons = [with_whole_heads(job, lesson) for lesson in lessons]
    plan = replace(plan, lessons=lessons)
    if lessons:
        most = min(plan.fixed_flops + sum(lesson.most_price for lesson in lessons), job.limit)
    else:
        most = sum(flops(job.models[name]) for name in plan.models_as("whole"))
        for name in plan.models_as("exact"):
            most += branch_flops(cutting.own_branch(job.models[name]), job.base)
    why_whole, risks = _warnings(job, plan, forcing)
    return replace(
        plan,
        notes=[
            f"If no branch comes near {lesson.name}, it will be kept whole. --compute can forbid that."
            for lesson in lessons
            if lesson.whole_price
        ],
        architecture=_in_words(job, plan),
        compute=most / job.first_flops,
        least_compute=_least_flops(plan) / job.first_flops,
        warnings=[*why_whole, *risks],
        why_whole=why_whole,
    ), [training for lesson in lessons for training in trainings_of(job, lesson)]


def _roles(job: Job) -> tuple[dict[str, Role], dict[str, list[str]]]:
    """Return what each model becomes if compute is free, and the rare classes that keep a model whole."""
    roles, forcing = dict[str, Role](), {}
    for name in job.given_by:
        model, has_extras = job.models[name], job.keeps_extras and bool(job.extras(name))
        if name == job.first or not isinstance(model, Detector):  # several networks have no one cut
            roles[name] = "whole" if has_layers(model) or has_extras else "donor"
        elif cutting.has_same_backbone(job.base, model):
            roles[name] = "exact"
        elif has_extras:
            roles[name] = "whole"
        elif rare := _findable(job, model, job.too_few(name)):
            roles[name], forcing[name] = "whole", rare
        else:
            roles[name] = "donor"
    return roles, forcing


def _priced(job: Job, roles: dict[str, Role]) -> Plan:
    """Return the lessons that these roles call for, and the FLOPs of all that is not trained."""
    lessons, fixed = [], 0
    for name, role in roles.items():
        donor = None if name == job.first else name
        if role == "donor":
            lessons.append(lesson_of(job, name, job.given_by[name], donor))
        elif improved := [label for label in job.improved if job.sources[label] == name]:
            lessons.append(lesson_of(job, f"{name}_improved", improved, donor))
        if role == "exact":
            fixed += price_of(job, cutting.own_branch(job.models[name]))
        if role == "whole":
            fixed += whole_price(job, name)
    if job.new_classes:
        lessons.append(lesson_of(job, NEW_CLASSES, list(job.new_classes)))
    return Plan(roles=roles, lessons=lessons, fixed_flops=fixed)


def _least_flops(plan: Plan) -> int:
    return plan.fixed_flops + sum(lesson.least_price for lesson in plan.lessons)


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


def _in_words(job: Job, plan: Plan) -> str:
    def subject(lesson: Lesson) -> str:
        if lesson.name in job.models:
            return lesson.name
        return "the new classes" if lesson.name == NEW_CLASSES else f"the improved {listed(lesson.classes)}"

    words = f"{job.first} ({architecture_of(job.base)}) untouched"
    if branches := [*plan.models_as("exact"), *map(subject, plan.lessons)]:
        words += f", with a branch for {listed(branches)}"
    if others := [name for name in plan.models_as("whole") if name != job.first]:
        words += f", and {listed(others)} joined whole"
    return words


def _warnings(job: Job, plan: Plan, forcing: dict[str, list[str]]) -> tuple[list[str], list[str]]:
    """Return why later models are joined whole, and which classes a branch may lose."""
    why_whole, least = [], job.data.label.least_boxes
    for name in plan.models_as("whole"):
        if name in forcing:
            why_whole.append(
                f"{name} is joined whole, at full compute, since the images hold under {least} boxes of "
                f"{job.counted(forcing[name])}. For a branch instead, add images of them, leave them out "
                "with --classes, or accept the risk to them with a lower --compute."
            )
        elif name != job.first and job.keeps_extras and job.extras(name):
            why_whole.append(
                f"{name} is joined whole, at full compute, since a branch would lose its {job.extras(name)}. "
                "--method graft accepts that loss."
            )
    taught = (lesson for lesson in plan.lessons if lesson.donor)
    from_boxes = [lesson for lesson in taught if not isinstance(job.models[str(lesson.donor)], Detector)]
    risks = job.warn_of_few_boxes([label for lesson in from_boxes for label in lesson.classes])
    for name in plan.models_as("donor"):
        risks += [
            f"{job.counted([label])} may be lost: --compute makes {name} a branch, and the images hold "
            f"under {least} boxes of that class."
            for label in forcing.get(name, ())
        ]
        if blind := [label for label in job.too_few(name) if label not in forcing.get(name, ())]:
            risks.append(
                f"{name} finds none of the true boxes of {job.counted(blind)}, so those rare classes do not "
                "keep it whole. Expect its branch to miss them too."
            )
    return why_whole, risks
