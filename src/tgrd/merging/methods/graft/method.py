"""`graft` keeps the first model untouched, and gives it a branch for the classes of each other model."""

from tgrd.detectors.base import Teacher
from tgrd.merging.job import Job
from tgrd.merging.methods.graft.choosing import choose
from tgrd.merging.methods.graft.cutting import own_branch
from tgrd.merging.methods.graft.planning import outline
from tgrd.merging.methods.graft.teaching import teach
from tgrd.merging.models.grafted import Grafted, as_grafted
from tgrd.merging.models.joined import Joined, Named
from tgrd.merging.planning.plan import Plan
from tgrd.merging.training.trainer import Trainer

__all__ = ["outline", "run"]


def run(job: Job, plan: Plan, trainer: Trainer) -> Teacher:
    (network, kept), *beside = job.networks(plan.first)
    first = as_grafted(network)
    branches, classes = list(first.branches), list(kept)
    for name in plan.models_as("exact"):
        branches.append(own_branch(job.models[name]))
        classes += job.networks(name)[0][1]

    tried = [teach(job, lesson, trainer) for lesson in plan.lessons]
    chosen = choose(tried, job.settings.tolerance, job.limit - plan.fixed_flops)
    for lesson, own, best in zip(plan.lessons, tried, chosen, strict=True):
        branches.append(best.branch)
        classes += best.branch.detector.classes
        trainer.candidates += [
            {
                "branch": lesson.name,
                "compute": round(1 + candidate.price / plan.first_flops, 3),
                "measure": lesson.measure,
                "AP": candidate.ap,
                "donor_AP": own.donor_ap,
                "chosen": candidate is best,
            }
            for candidate in own.candidates
        ]
    grafted: Named = (Grafted.of(first.trunk, branches), classes)
    for name in plan.models_as("whole"):
        beside += job.networks(name) if name != plan.first else []
    return Joined.of_named([grafted, *beside], job.classes)
