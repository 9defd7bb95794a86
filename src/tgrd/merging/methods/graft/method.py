"""`graft` keeps the first model untouched, and gives it a branch for the classes of each other model."""

from typing import Any

from tgrd.detectors.base import Teacher
from tgrd.merging.job import Job
from tgrd.merging.methods.graft.choosing import Candidate, choose
from tgrd.merging.methods.graft.cutting import own_branch
from tgrd.merging.methods.graft.planning import outline
from tgrd.merging.methods.graft.safeguard import safeguarded
from tgrd.merging.methods.graft.teaching import Course
from tgrd.merging.models.grafted import Grafted, as_grafted
from tgrd.merging.models.joined import Joined, Named
from tgrd.merging.planning.plan import Plan
from tgrd.merging.training.trainer import Trainer

__all__ = ["outline", "run"]


def run(job: Job, plan: Plan, trainer: Trainer) -> Teacher:
    (network, kept), *beside = job.networks(plan.first)
    first, whole = as_grafted(network), [name for name in plan.models_as("whole") if name != plan.first]
    branches, classes = list(first.branches), list(kept)
    for name in plan.models_as("exact"):
        branches.append(own_branch(job.models[name]))
        classes += job.networks(name)[0][1]

    courses, room = [Course(job, lesson, trainer) for lesson in plan.lessons], job.limit - plan.fixed_flops
    chosen = choose([course.begin() for course in courses], job.settings.tolerance, room)
    room -= sum(candidate.price for candidate in chosen)
    for course, candidate in zip(courses, chosen, strict=True):
        room += candidate.price
        if best := safeguarded(course, candidate, room):
            branches.append(best.branch)
            classes += best.branch.detector.classes
        else:
            whole.append(course.lesson.name)
        room -= best.price if best else course.lesson.whole_price or 0
        trainer.candidates += _records(course, best, plan.first_flops)
    grafted: Named = (Grafted.of(first.trunk, branches) if branches else network, classes)
    beside += [named for name in whole for named in job.networks(name)]
    return Joined.of_named([grafted, *beside], job.classes)


def _records(course: Course, best: Candidate | None, first_flops: int) -> list[dict[str, Any]]:
    """Return a lesson's `candidates` for merge.json. With no `best` branch, the donor is kept whole."""
    rows = [("small" if own.small else "full", own, own is best) for own in course.candidates]
    if not best:
        whole = Candidate(course.candidates[0].branch, course.lesson.whole_price or 0, change=0.0)
        rows.append(("whole", whole, True))
    return [
        {
            "branch": course.lesson.name,
            "kind": kind,
            "compute": round(1 + own.price / first_flops, 3),
            "measure": course.lesson.measure,
            "AP": own.ap,
            "donor_AP": course.donor_ap,
            "change": own.change,
            "change_in": own.change_in,
            "ended_early": own.ended_early,
            "chosen": is_chosen,
        }
        for kind, own, is_chosen in rows
    ]
