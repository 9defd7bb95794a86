"""`graft` keeps the first model untouched. Each other model is a donor, which teaches a branch on it."""

import copy
from collections.abc import Sequence

import numpy as np

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.detectors.base import Detector, Teacher
from tgrd.importing.subset import keep_classes
from tgrd.merging.job import Job, Outline, Training, architecture_of, some
from tgrd.merging.methods.graft import cutting
from tgrd.merging.models.grafted import Branch, Grafted, trunk_of
from tgrd.merging.models.joined import Joined, Named
from tgrd.merging.planning.cost import branch_flops, flops, has_layers
from tgrd.merging.settings import NEW_CLASSES
from tgrd.merging.training.learning import learn, learn_new_classes, learning
from tgrd.merging.training.mixing import chances
from tgrd.merging.training.objective import OutputDistillation
from tgrd.merging.training.soft_targets import shares_cells
from tgrd.merging.training.trainer import Trainer


def outline(job: Job) -> Outline:
    (first, trunk), images, budget = _first(job), job.data, job.settings.branch_compute
    whole = [name for name in job.given_by if _stays_whole(job, name)]
    donors = [name for name in job.given_by if name not in whole]
    trainings, unchanged, networks, from_boxes = [], list(whole), [], []
    for name in donors:
        donor = job.models[name]
        if not isinstance(donor, Detector):
            trainings.append(learning(job, job.given_by[name], images.filled))
            from_boxes += job.given_by[name]
        elif cutting.exact_branch(trunk, donor):
            unchanged.append(name)
        else:
            trainings.append(Training(job.settings.graft, len(images.given), donor, budget, [trunk, donor]))
        networks.append(donor if isinstance(donor, Detector) else job.base)
    if job.new_classes:
        trainings.append(learning(job, job.new_classes, images.given))
        networks.append(job.base)

    compute: float = sum(flops(job.models[name]) for name in whole)
    for network in networks:
        exact = cutting.exact_branch(trunk, network)
        compute += branch_flops(exact, trunk) if exact else budget * max(flops(trunk), flops(network))
    words = f"{first} ({architecture_of(trunk)}) untouched"
    if branches := donors + ["the new classes"] * bool(job.new_classes):
        words += f", with a branch for {some(branches)}"
    if others := [name for name in whole if name != first]:
        words += f", and {some(others)} joined whole"
    warnings = job.warn_of_few_boxes(from_boxes) + [
        f"{name} is joined whole, at full compute, since the images hold under {images.label.least_boxes} "
        f"boxes of {job.counted(job.too_few(name), 12)}. For a branch instead, add images of them, leave "
        "them out with --classes, or lower label.least_boxes in params.yaml."
        for name in others
        if isinstance(job.models[name], Detector) and job.too_few(name)
    ]
    warnings += [
        f"{name} is joined whole, at full compute, since a branch would lose its {job.extras(name)}. "
        "--method graft accepts that loss."
        for name in others
        if job.keeps_extras and job.extras(name)
    ]
    return Outline(words, compute, unchanged, trainings, warnings, is_join=not branches)


def run(job: Job, trainer: Trainer) -> Teacher:
    first, trunk = _first(job)
    (network, kept), *beside = job.networks(first)
    branches, classes = list(network.branches if isinstance(network, Grafted) else []), list(kept)

    def add_branch(name: str, donor: Detector, own: Sequence[str]) -> None:
        branch = cutting.exact_branch(trunk, donor) or _trained_branch(job, name, donor, own, trainer)
        branches.append(branch)
        classes.extend(one if one in own else None for one in branch.detector.classes)

    for name, own in job.given_by.items():
        donor = job.models[name]
        if _stays_whole(job, name):
            beside += job.networks(name) if name != first else []
        elif isinstance(donor, Detector):
            add_branch(name, donor, own)
        else:
            add_branch(name, learn(f"graft/{name}", job.base, own, job.data, trainer), own)
    if job.new_classes:
        add_branch(NEW_CLASSES, learn_new_classes(job, trainer), job.new_classes)
    grafted: Named = (Grafted.of(trunk, branches) if branches else trunk, classes)
    return Joined.of_named([grafted, *beside], job.classes)


def _first(job: Job) -> tuple[str, Detector]:
    """Return the name of the model that is kept, and the network whose feature maps the branches read."""
    if job.first is None:
        raise UserError(
            "A graft needs a model that gives more than boxes. Use --method distil and --student."
        )
    trunk = trunk_of(job.networks(job.first)[0][0])
    assert isinstance(trunk, Detector)
    return job.first, trunk


def _stays_whole(job: Job, name: str) -> bool:
    """A branch would forget unseen classes and all but boxes. A model of several networks has no one cut."""
    model, (first, trunk) = job.models[name], _first(job)
    has_extras = job.keeps_extras and bool(job.extras(name))
    if name == first or not isinstance(model, Detector):
        return has_layers(model) or has_extras
    return (has_extras or bool(job.too_few(name))) and cutting.exact_branch(trunk, model) is None


def _trained_branch(job: Job, name: str, donor: Detector, own: Sequence[str], trainer: Trainer) -> Branch:
    """Cut the donor where that pays best, and train its upper part on the first model's feature maps."""
    key, images, device = f"graft/{name}", job.data, trainer.world.device
    trunk, donor = _first(job)[1].to(device).freeze(), keep_classes(donor, own).to(device).eval()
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
    data = images.with_gaps_in(own).with_classes(own) if is_soft else filled
    teachers = [(donor, own)] if is_soft else []
    objective = OutputDistillation(
        chosen.branch, teachers, job.settings.graft, images.exclusive_among(own), trunk=trunk
    )
    trainer.fit(key, objective, data, weights)
    return chosen.branch
