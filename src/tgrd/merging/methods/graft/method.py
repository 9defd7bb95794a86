"""`graft` keeps the first model untouched, and gives it a branch for the classes of each other model."""

from tgrd.common.errors import listed
from tgrd.detectors.base import Detector, Teacher
from tgrd.merging.job import Job, Outline, architecture_of
from tgrd.merging.methods.graft.choosing import choose
from tgrd.merging.methods.graft.lessons import Layout, Lesson, first_of, lay_out
from tgrd.merging.methods.graft.teaching import prices_of, rounds, teach, training_of
from tgrd.merging.models.grafted import Grafted
from tgrd.merging.models.joined import Joined, Named
from tgrd.merging.planning.cost import branch_flops, flops
from tgrd.merging.settings import NEW_CLASSES
from tgrd.merging.training.trainer import Trainer


def outline(job: Job) -> Outline:
    (first, trunk), layout = first_of(job), lay_out(job)
    trainings, most = [], layout.fixed
    for lesson in layout.lessons:
        own = rounds(lesson, layout.room_for(lesson))
        trainings += [training_of(lesson, one) for one in own]
        most += max(price for one in own for price in prices_of(lesson, one))
    words = f"{first} ({architecture_of(trunk)}) untouched"
    if branches := [*layout.exact, *(_subject(job, lesson) for lesson in layout.lessons)]:
        words += f", with a branch for {listed(branches)}"
    if others := [name for name in layout.whole if name != first]:
        words += f", and {listed(others)} joined whole"
    from_boxes = [
        one for one in layout.lessons if one.donor is not None and not isinstance(one.donor, Detector)
    ]
    warnings = job.warn_of_few_boxes([name for lesson in from_boxes for name in lesson.classes])
    warnings += _rare_warnings(job, layout) + [
        f"{name} is joined whole, at full compute, since a branch would lose its {job.extras(name)}. "
        "--method graft accepts that loss."
        for name in others
        if job.keeps_extras and job.extras(name)
    ]
    untrained = sum(flops(job.models[name]) for name in layout.whole)
    untrained += sum(branch_flops(branch, trunk) for branch in layout.exact.values())
    return Outline(
        words,
        min(most, job.limit) if trainings else untrained,
        [*layout.whole, *layout.exact],
        trainings,
        warnings,
        is_join=not branches,
        least_compute=layout.least,
    )


def run(job: Job, trainer: Trainer) -> Teacher:
    (first, trunk), layout, tolerance = first_of(job), lay_out(job), job.settings.tolerance
    (network, kept), *beside = job.networks(first)
    branches, classes = list(network.branches if isinstance(network, Grafted) else []), list(kept)
    for name, branch in layout.exact.items():
        branches.append(branch)
        classes += job.networks(name)[0][1]

    tried = [teach(lesson, layout.room_for(lesson), trainer) for lesson in layout.lessons]
    chosen = choose(tried, tolerance, job.limit - layout.fixed)
    for lesson, own, best in zip(layout.lessons, tried, chosen, strict=True):
        branches.append(best.branch)
        classes += best.branch.detector.classes
        trainer.candidates += [
            {
                "branch": lesson.name,
                "compute": round(1 + one.price / job.unit, 3),
                "AP": one.ap,
                "donor_AP": own.donor_ap,
                "chosen": one is best,
            }
            for one in own.candidates
        ]
    grafted: Named = (Grafted.of(trunk, branches) if branches else trunk, classes)
    beside += [named for name in layout.whole if name != first for named in job.networks(name)]
    return Joined.of_named([grafted, *beside], job.classes)


def _subject(job: Job, lesson: Lesson) -> str:
    if lesson.name in job.models:
        return lesson.name
    return "the new classes" if lesson.name == NEW_CLASSES else f"the improved {listed(lesson.classes)}"


def _rare_warnings(job: Job, layout: Layout) -> list[str]:
    warnings, least = [], job.data.label.least_boxes
    for name, rare in layout.forcing.items():
        if name in layout.whole:
            warnings.append(
                f"{name} is joined whole, at full compute, since the images hold under {least} boxes of "
                f"{job.counted(rare)}. For a branch instead, add images of them, leave them out with "
                "--classes, or accept the risk to them with a lower --compute."
            )
        else:
            warnings += [
                f"{job.counted([one])} may be lost: --compute makes {name} a branch, and the images hold "
                f"under {least} boxes of that class."
                for one in rare
            ]
    for name in (lesson.name for lesson in layout.lessons if lesson.name in job.models):
        if blind := [one for one in job.too_few(name) if one not in layout.forcing.get(name, ())]:
            warnings.append(
                f"{name} finds none of the true boxes of {job.counted(blind)}, so those rare classes do not "
                "keep it whole. Expect its branch to miss them too."
            )
    return warnings
