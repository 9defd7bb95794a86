"""Deciding a merge: the method, from what the images show, and then the whole plan."""

import math
from dataclasses import replace
from typing import Protocol

from tgrd.common.errors import UserError, did_you_mean, listed
from tgrd.detectors.base import Teacher
from tgrd.merging.job import Job
from tgrd.merging.methods import distil, join
from tgrd.merging.methods.graft import method as graft
from tgrd.merging.planning import notes
from tgrd.merging.planning.cost import has_layers
from tgrd.merging.planning.plan import Plan
from tgrd.merging.planning.timing import Workload
from tgrd.merging.training.trainer import Trainer


class Method(Protocol):
    """A method is a module with these two functions."""

    def outline(self, job: Job) -> tuple[Plan, list[Workload]]:
        """Return the method's own part of the plan, and its trainings. Raise UserError if it has none."""

    def run(self, job: Job, plan: Plan, trainer: Trainer) -> Teacher:
        """Return the merged model, whose classes are `job.classes`."""


METHODS: dict[str, Method] = {"join": join, "graft": graft, "distil": distil}


def make_plan(job: Job) -> tuple[Plan, list[Workload]]:
    """Return the plan, and its trainings."""
    method, reason = choose(job)
    plan, trainings = METHODS[method].outline(job)
    if method == "graft" and not (plan.lessons or plan.models_as("exact")):
        method, reason = "join", "there is no model that can become a branch"
    plan = replace(plan, method=method, reason=reason, least_compute=plan.least_compute or plan.compute)
    _require_within_limit(plan, job.settings.compute)
    changed = {label for name in plan.models_as("donor", "teacher") for label in job.given_by[name]}
    unchanged = [name for name in job.classes if name not in (*changed, *job.improved, *job.new_classes)]
    lost, taken = notes.lost_outputs(job, plan), notes.taken_classes(job)
    losses = [*notes.on_taken(taken, job.sources), *lost]
    return replace(
        plan,
        first=job.first,
        image_size=list((job.student or job.models[job.first]).spec.image_size),
        compute=round(plan.compute, 3),
        first_flops=job.first_flops,
        least_compute=round(plan.least_compute if trainings else plan.compute, 3),
        steps=sum(training.steps(job) for training in trainings if training.is_certain),
        more_steps=sum(training.steps(job) for training in trainings if not training.is_certain),
        sources=job.sources,
        given_by=job.given_by,
        boxes=job.boxes,
        too_few=job.too_few(),
        unchanged=unchanged,
        added=job.added,
        notes=[*notes.on_classes(job), *plan.notes],
        warnings=[*plan.warnings, *notes.unused_labels(job, unchanged), *losses, *notes.on_result(job, plan)],
        lost_outputs=lost,
        taken=taken,
    ), trainings


def require_known(method: str, has_student: bool) -> None:
    if method not in (known := ["auto", *METHODS]):
        raise UserError(
            f"--method: there is no {method!r}.{did_you_mean(method, known)} Use: {listed(known)}."
        )
    if has_student and method in ("join", "graft"):
        raise UserError(
            f"--student is for distil: a {method} keeps the models' own networks. Drop one of them."
        )


def choose(job: Job) -> tuple[str, str]:
    """Return the name of the method, and the reason for it."""
    asked = job.settings.method
    require_known(asked, job.settings.student)
    for name in job.given_by:
        is_results = job.models[name].spec.family == "results"  # no network to keep
        must_be_learned = asked != "join" and (is_results or job.images is not None or asked != "auto")
        must_be_learned &= not (job.keeps_extras and job.extras(name))
        if must_be_learned and not has_layers(job.models[name]) and (few := job.too_few(name)):
            keeping = "" if is_results else " --method join keeps it whole."
            raise UserError(
                f"{name} gives only boxes, so its classes can be learned only from images, and these hold "
                f"too few boxes of {len(few)} of them: {listed(few, 100)}. Add --data with images of them, "
                f"labelled or not, or leave them out with --classes.{keeping}"
            )
    if asked != "auto":
        return asked, "it was asked for"
    if job.images is None and job.settings.student:
        raise UserError("--student learns from images. Add --data, or drop --student to join the models.")
    if job.images is None:
        return "join", "there are no images to train on"
    if job.improved:
        return "graft", "--improve keeps every other class of the first model exactly"
    if job.keeps_extras and (name := next(filter(job.extras, job.given_by), "")):
        method = "graft" if has_layers(job.models[job.first]) else "join"
        return method, f"one network would lose the {job.extras(name)} of {name}"
    if not job.at_risk:
        return "distil", "the images show every class"
    if job.settings.student:
        raise UserError(
            f"The student would lose {len(job.at_risk)} classes that the images hardly show: "
            f"{listed(job.at_risk, 100)}. Add images of them, leave them out with --classes, drop --student, "
            "or accept the loss with --method distil."
        )
    missing = f"the images do not show {len(job.at_risk)} of the classes"
    return "graft", f"{missing}, and retraining the whole network would forget them"


def may_train(job: Job) -> bool:
    """Tell, before any image is labelled, whether labelling could lead to a training.

    Such a job takes every gap in the labels to be full of objects. What is refused or left whole even
    then is so whatever the models find.
    """
    try:
        method, _ = choose(job)
        return method != "join" and bool(METHODS[method].outline(job)[1])
    except UserError:  # the plan will raise it
        return False


def _require_within_limit(plan: Plan, limit: float | None) -> None:
    if limit is None or plan.least_compute <= limit:
        return
    cures = {
        "join": "give --data with images of the later models' classes, so that they become branches",
        "graft": "use --method distil, which makes one network",
    }
    refusal = (
        f"--compute {limit:g} cannot be met. The cheapest {plan.method} costs "
        f"{math.ceil(100 * plan.least_compute) / 100:.2f} times the first model: {plan.architecture}. "
        f"Raise --compute, or {cures.get(plan.method, 'name a smaller --student')}."
    )
    raise UserError("\n".join([refusal, *plan.why_whole]))
