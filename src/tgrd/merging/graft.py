"""`graft`: the first model untouched, with a branch on its maps for each other model."""

import copy

import numpy as np

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.detectors.base import Detector, Teacher
from tgrd.importing.subset import keep_classes
from tgrd.merging import cutting
from tgrd.merging.cost import branch_flops, flops, is_open
from tgrd.merging.job import Job, Outline, Training, architecture_of, some
from tgrd.merging.learning import learn, learning
from tgrd.merging.models.grafted import Branch, Grafted, trunk_of
from tgrd.merging.models.joined import Joined, Named
from tgrd.merging.objective import OutputDistillation
from tgrd.merging.soft_targets import shares_cells
from tgrd.merging.trainer import Trainer, chances


def outline(job: Job) -> Outline:
    host, trunk, data = _host(job), _trunk(job), job.data
    whole = [expert for expert in job.contributors if _stays_whole(job, expert)]
    grafted = [expert for expert in job.contributors if expert not in whole]
    compute: float = sum(flops(job.models[expert]) for expert in whole)
    trainings, unchanged = [], list(whole)
    for expert in grafted:
        donor = job.models[expert]
        if not isinstance(donor, Detector):
            trainings.append(learning(job.base, job.own(expert), data.filled, job.settings))
            donor = job.base
        elif cutting.exact_branch(trunk, donor):
            unchanged.append(expert)
        else:
            share = job.settings.branch_compute
            trainings.append(Training(job.settings.graft, len(data.given), donor, share, [trunk, donor]))
        if exact := cutting.exact_branch(trunk, donor):
            compute += branch_flops(exact, trunk)
        else:
            compute += job.settings.branch_compute * max(flops(trunk), flops(donor))
    words = f"{host} ({architecture_of(trunk)}) untouched"
    words += f", with a branch for {some(grafted)}" if grafted else ""
    others = [expert for expert in whole if expert != host]
    words += f", and {some(others)} joined whole" if others else ""
    teachers = [expert for expert in grafted if not isinstance(job.models[expert], Detector)]
    warnings = job.thinly_taught([name for expert in teachers for name in job.own(expert)])
    return Outline(words, compute, unchanged, trainings, warnings)


def run(job: Job, trainer: Trainer) -> Teacher:
    host, trunk = _host(job), _trunk(job)
    (first, names), *beside = job.networks(host)
    branches, names = list(first.branches if isinstance(first, Grafted) else []), list(names)
    for expert in job.contributors:
        if not _stays_whole(job, expert):
            branches.append(_branch(job, expert, trunk, trainer))
            names += [name if name in job.own(expert) else None for name in branches[-1].detector.classes]
        elif expert != host:
            beside += job.networks(expert)
    grafted: Named = (Grafted.of(trunk, branches) if branches else trunk, names)
    return Joined.of_named([grafted, *beside], job.classes)


def _host(job: Job) -> str:
    if job.host is None:
        raise UserError(
            "A graft needs a model that is more than a teacher. Use --method distil and --student."
        )
    return job.host


def _trunk(job: Job) -> Detector:
    trunk = trunk_of(job.networks(_host(job))[0][0])
    assert isinstance(trunk, Detector)
    return trunk


def _stays_whole(job: Job, expert: str) -> bool:
    """A branch would forget what the images do not show. A model of several networks has no one cut."""
    model = job.models[expert]
    if expert == job.host or not is_open(model):
        return expert == job.host
    if not isinstance(model, Detector):
        return True
    return bool(job.too_few(expert)) and cutting.exact_branch(_trunk(job), model) is None


def _branch(job: Job, expert: str, trunk: Detector, trainer: Trainer) -> Branch:
    key, donor, own, images = f"graft/{expert}", job.models[expert], job.own(expert), job.data
    if not isinstance(donor, Detector):
        donor = learn(key, job.base, own, images, trainer)
    if exact := cutting.exact_branch(trunk, donor):
        return exact
    device = trainer.world.device
    trunk, donor = trunk.to(device).freeze(), keep_classes(donor, own).to(device).eval()
    resized = copy.deepcopy(donor)
    resized.set_image_size(trunk.spec.image_size)

    filled = images.filled.with_classes(own)
    weights = chances(filled, images.given, favour_objects=True)
    shuffled = np.random.default_rng(trainer.seed_for(key)).choice(len(filled), len(filled), False, weights)
    found = cutting.candidates(trunk, resized, filled.take(shuffled), job.settings.branch_compute)
    chosen = cutting.best(found)
    for one in found:
        mark = ", chosen" if one is chosen else ""
        note(
            f"{key}: cut {one.branch.cut} has residual {one.residual:.3f} at compute {one.compute:.2f}{mark}"
        )

    is_soft = shares_cells(resized, donor)
    data = images.leaving_to_teachers(own).with_classes(own) if is_soft else filled
    objective = OutputDistillation(
        chosen.branch,
        [(donor, own)] if is_soft else [],
        job.settings.graft,
        images.exclusive_among(own),
        trunk=trunk,
    )
    trainer.fit(key, objective, data, weights)
    return chosen.branch
