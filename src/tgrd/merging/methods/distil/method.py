"""`distil` trains one network, the student, which every model teaches at every step."""

import copy

import numpy as np

from tgrd.common.errors import listed
from tgrd.detectors.base import Detector, Teacher
from tgrd.detectors.yolo.detector import Yolo
from tgrd.merging.job import Job, Outline, Training, architecture_of
from tgrd.merging.methods.distil.blending import blend
from tgrd.merging.models.joined import Named
from tgrd.merging.planning.cost import flops
from tgrd.merging.settings import Recipe
from tgrd.merging.training.backgrounds import Backgrounds
from tgrd.merging.training.learning import learn_new_classes, learning
from tgrd.merging.training.mixing import chances
from tgrd.merging.training.objective import OutputDistillation
from tgrd.merging.training.soft_targets import shares_cells
from tgrd.merging.training.trainer import Trainer


def outline(job: Job) -> Outline:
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
    teachers, trainings = _soft_teachers(job), []
    if _learns_new_classes_first(job):
        teachers.append((job.base, job.new_classes))
        trainings.append(learning(job, job.new_classes, images.given))
    soft = {name for _, names in teachers for name in names}
    warnings += job.warn_of_few_boxes([name for name in job.classes if name not in soft])
    frozen = [network for network, _ in teachers if isinstance(network, Detector)]
    trainings.append(Training(_recipe(job), len(images.given), student, 1.0, frozen))
    return Outline(f"one {architecture_of(student)}", flops(student), (), trainings, warnings)


def run(job: Job, trainer: Trainer) -> Teacher:
    images, recipe, teachers = job.data, _recipe(job), _soft_teachers(job)
    if _learns_new_classes_first(job):
        teachers.append((learn_new_classes(job, trainer), job.new_classes))
    trainer.seed_for("distil")
    student = job.base.with_classes(job.classes)
    if isinstance(student, Yolo):
        student.network.model[: student.depth_of(recipe.frozen_stride)].requires_grad_(False)
    data = images.with_gaps_in([name for _, names in teachers for name in names if name is not None])
    start = _start(job, teachers) if recipe.drift else None
    objective = OutputDistillation(student, teachers, recipe, images.exclusive, start=start)
    new = [name for name in job.classes if name not in job.base.classes]
    # Its teachers' soft targets keep a student as silent as they are, but labels alone do not.
    share = recipe.backgrounds if job.new_classes or trainer.photos else 0
    backgrounds = Backgrounds(share, trainer.photos, ~np.isin(job.classes, new))
    trainer.fit("distil", objective, data, chances(images.filled, images.given), new, backgrounds=backgrounds)
    if recipe.blend:
        blend(student, job.base, new, recipe.blend)
    return student


def _recipe(job: Job) -> Recipe:
    """Choose the recipe: the student may move far if the images can teach again every class that it knows."""
    kept = set(job.classes) & set(job.base.classes)
    return job.settings.retrain if kept <= job.data.plentiful else job.settings.distil


def _soft_teachers(job: Job) -> list[Named]:
    """Return the networks that give soft targets at the student's cells. The others teach by their boxes."""
    networks = (named for name in job.given_by for named in job.networks(name))
    return [(network, names) for network, names in networks if any(names) and shares_cells(job.base, network)]


def _learns_new_classes_first(job: Job) -> bool:
    """Tell whether a copy of the student first learns the new classes, to give their soft targets."""
    return bool(job.new_classes) and shares_cells(job.base, job.base)


def _start(job: Job, teachers: list[Named]) -> Detector:
    """Return the student as it was before training. A teacher with the same weights saves running it."""
    weights = job.base.state_dict()
    for network, _ in teachers:
        own = network.state_dict()
        if own.keys() == weights.keys() and all(own[name].cpu().equal(weights[name].cpu()) for name in own):
            assert isinstance(network, Detector)
            return network
    return copy.deepcopy(job.base)
