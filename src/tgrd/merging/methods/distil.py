"""`distil` trains one network, the student, which every model teaches at every step."""

import copy

import numpy as np

from tgrd.common.errors import listed
from tgrd.detectors.base import Detector, Teacher
from tgrd.detectors.yolo.detector import Yolo
from tgrd.merging.job import Job, architecture_of
from tgrd.merging.methods.graft.lessons import new_classes_lesson, trainings_of
from tgrd.merging.methods.graft.teaching import learn_new_classes
from tgrd.merging.models.joined import Named
from tgrd.merging.planning.cost import flops
from tgrd.merging.planning.plan import Plan
from tgrd.merging.planning.timing import Workload
from tgrd.merging.training.backgrounds import Backgrounds
from tgrd.merging.training.blending import blend, start_of
from tgrd.merging.training.mixing import chances
from tgrd.merging.training.objective import OutputDistillation
from tgrd.merging.training.rates import rows_of
from tgrd.merging.training.soft_targets import shares_cells
from tgrd.merging.training.trainer import Trainer


def outline(job: Job) -> tuple[Plan, list[Workload]]:
    images, student, warnings = job.data, job.base.with_classes(job.classes), []
    if job.at_risk:
        warnings.append(
            f"distil will lose much of {len(job.at_risk)} classes that the images hardly show: "
            f"{listed(job.at_risk, 100)}. Add images of them, labelled or not, or use --method graft."
        )
    if dropped := [name for name in job.base.classes if name not in job.sources]:
        warnings.append(
            f"The student's own classes are not kept: {listed(dropped)}. "
            "To keep them, name it as a model too."
        )
    soft_teachers = [  # the other networks teach by their boxes
        (name, place)
        for name in job.given_by
        for place, (network, names) in enumerate(job.networks(name))
        if any(names) and shares_cells(job.base, network)
    ]
    teachers, lessons, trainings = [job.networks(name)[place] for name, place in soft_teachers], [], []
    if job.new_classes and shares_cells(job.base, job.base):  # a copy learns them first, to give soft targets
        teachers.append((job.base, job.new_classes))
        lessons.append(new_classes_lesson(job))
        trainings += trainings_of(job, lessons[0])
    soft = {name for _, names in teachers for name in names}
    warnings += job.warn_of_few_boxes([name for name in job.classes if name not in soft])
    # The student may move far if the images can teach again every class that it knows.
    recipe = "retrain" if set(job.classes) & set(job.base.classes) <= images.plentiful else "distil"
    frozen = [network for network, _ in teachers if isinstance(network, Detector)]
    trainings.append(Workload(getattr(job.settings, recipe), len(images.given), student, 1.0, frozen))
    return Plan(
        roles=dict.fromkeys(job.given_by, "teacher"),
        lessons=lessons,
        recipe=recipe,
        soft_teachers=soft_teachers,
        architecture=f"one {architecture_of(student)}",
        compute=flops(student) / job.first_flops,
        warnings=warnings,
    ), trainings


def run(job: Job, plan: Plan, trainer: Trainer) -> Teacher:
    images, recipe = job.data, getattr(job.settings, plan.recipe)
    teachers = [job.networks(name)[place] for name, place in plan.soft_teachers]
    if plan.lessons:
        teachers.append((learn_new_classes(job, trainer), job.new_classes))
    trainer.seed_for("distil")
    student = job.base.with_classes(job.classes)
    if isinstance(student, Yolo):
        student.network.model[: student.depth_of(recipe.frozen_stride)].requires_grad_(False)
    data = images.with_gaps_in([name for _, names in teachers for name in names if name is not None])
    start = _start(job, teachers) if recipe.drift else None
    new = [name for name in job.classes if name not in job.base.classes]
    objective = OutputDistillation(student, teachers, recipe, images.exclusive, start=start, new=new)
    # Its teachers' soft targets keep a student as silent as they are, but labels alone do not.
    share = recipe.backgrounds if job.new_classes or trainer.photos else 0
    backgrounds = Backgrounds(share, trainer.photos, ~np.isin(job.classes, new))
    before = start_of(student)
    trainer.fit("distil", objective, data, chances(images.filled, images.given), backgrounds)
    if recipe.blend:
        blend(before, recipe.blend, rows_of(student, new) if new else None)
    return student


def _start(job: Job, teachers: list[Named]) -> Detector:
    """Return the student as it was before training. A teacher with the same weights saves running it."""
    weights = job.base.state_dict()
    for network, _ in teachers:
        own = network.state_dict()
        if own.keys() == weights.keys() and all(own[name].cpu().equal(weights[name].cpu()) for name in own):
            assert isinstance(network, Detector)
            return network
    return copy.deepcopy(job.base)
