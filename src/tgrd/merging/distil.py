"""`distil`: one network, which every model teaches at every step."""

import copy

from tgrd.detectors.base import Detector, Teacher
from tgrd.detectors.yolo.detector import Yolo
from tgrd.merging.blending import blend
from tgrd.merging.cost import flops
from tgrd.merging.job import Job, Outline, Training, architecture_of, some
from tgrd.merging.models.joined import Named
from tgrd.merging.objective import OutputDistillation
from tgrd.merging.settings import Recipe
from tgrd.merging.soft_targets import shares_cells
from tgrd.merging.trainer import Trainer, chances


def outline(job: Job) -> Outline:
    student, warnings = job.base.with_classes(job.classes), []
    if job.at_risk:
        warnings.append(
            f"distil will lose much of {len(job.at_risk)} classes that the images hardly show: "
            f"{some(job.at_risk, 100)}. Add images of them, labelled or not, or use --method graft."
        )
    if dropped := [name for name in job.base.classes if name not in job.owners]:
        warnings.append(
            f"The student's own classes are not kept: {some(dropped)}. To keep them, name it as a model too."
        )
    teachers = _soft_teachers(job)
    heard = {name for _, names in teachers for name in names}
    warnings += job.thinly_taught([name for name in job.classes if name not in heard])
    voices = [network for network, _ in teachers if isinstance(network, Detector)]
    training = Training(_recipe(job), len(job.data.given), student, 1.0, voices)
    return Outline(f"one {architecture_of(student)}", flops(student), (), [training], warnings)


def run(job: Job, trainer: Trainer) -> Teacher:
    images, recipe, teachers = job.data, _recipe(job), _soft_teachers(job)
    trainer.seed_for("distil")
    student = job.base.with_classes(job.classes)
    if isinstance(student, Yolo):
        student.network.model[: student.depth_of(recipe.frozen_stride)].requires_grad_(False)
    data = images.leaving_to_teachers([name for _, names in teachers for name in names if name is not None])
    objective = OutputDistillation(
        student, teachers, recipe, images.exclusive, start=_start(job, teachers) if recipe.anchor else None
    )
    new = [name for name in job.classes if name not in job.base.classes]
    trainer.fit("distil", objective, data, chances(images.filled, images.given), new)
    if recipe.blend:
        blend(student, job.base, new, recipe.blend)
    return student


def _recipe(job: Job) -> Recipe:
    """The student can move far if the images can teach again every class that it knows."""
    kept = set(job.classes) & set(job.base.classes)
    return job.settings.retrain if kept <= job.data.plentiful else job.settings.distil


def _soft_teachers(job: Job) -> list[Named]:
    """The networks that can be heard cell by cell. The others teach through their boxes."""
    networks = (named for expert in job.contributors for named in job.networks(expert))
    return [(network, names) for network, names in networks if any(names) and shares_cells(job.base, network)]


def _start(job: Job, teachers: list[Named]) -> Detector:
    """The student as it was. A teacher with the same weights saves running it."""
    weights = job.base.state_dict()
    for network, _ in teachers:
        own = network.state_dict()
        if own.keys() == weights.keys() and all(own[name].cpu().equal(weights[name].cpu()) for name in own):
            assert isinstance(network, Detector)
            return network
    return copy.deepcopy(job.base)
