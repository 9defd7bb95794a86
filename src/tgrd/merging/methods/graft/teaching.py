"""Training the candidate branches for one lesson, from the cheapest up, until one is good enough."""

import copy

import numpy as np

from tgrd.common.progress import note
from tgrd.detectors.base import Detector
from tgrd.importing.subset import keep_classes
from tgrd.merging.job import Images, Job
from tgrd.merging.methods.graft import cutting
from tgrd.merging.methods.graft.choosing import Candidate, Tried
from tgrd.merging.methods.graft.lessons import images_for, price_of, small_branches
from tgrd.merging.methods.graft.objective import SideBySide
from tgrd.merging.methods.graft.scoring import detect_branches, detect_donor, selection_ap, selection_images
from tgrd.merging.models.grafted import Branch
from tgrd.merging.planning.plan import Lesson
from tgrd.merging.training.learning import fit_to_boxes, learn
from tgrd.merging.training.mixing import chances
from tgrd.merging.training.objective import OutputDistillation
from tgrd.merging.training.soft_targets import shares_cells
from tgrd.merging.training.trainer import Trainer

_DONOR_LEAD = 2  # tolerances by which a donor must lead for more to be trained: it may have seen these images


def teach(job: Job, lesson: Lesson, trainer: Trainer) -> Tried:
    """Train the lesson's branches. If there is a choice, selection images are kept apart to make it."""
    key, images = f"graft/{lesson.name}", images_for(job, lesson.name)
    trunk, seed = job.base.to(trainer.world.device).freeze(), trainer.seed_for(key)
    smalls = small_branches(job, lesson.classes, lesson.strides)
    data = images.filled.with_classes(lesson.classes)
    useful = np.flatnonzero(data.labelled.any(axis=1))
    is_held = np.zeros(len(useful), dtype=bool)
    if sum(len(lesson.prices_in(round_)) for round_ in lesson.rounds) > 1:
        is_held = selection_images(data.take(useful), job.settings.held_out, seed)
    truth = images.given.with_classes(lesson.classes) if lesson.has_true_labels else data
    truth = truth.take(useful[is_held])
    images = images.take(np.setdiff1d(np.arange(len(data)), useful[is_held]))

    donor_ap, candidates = None, list[Candidate]()
    if lesson.can_match_donor and len(truth):
        donor_ap = selection_ap(truth, detect_donor(job.models[str(lesson.donor)], truth, trainer.world))
    for number, round_ in enumerate(lesson.rounds, 1):
        if round_.smalls:
            own = [smalls[place][0] for place in round_.smalls]
            full = cutting.own_branch(trunk.with_classes(lesson.classes)) if round_.has_full else None
            objective = SideBySide(own, full, trunk, job.settings, images.exclusive_among(lesson.classes))
            fit_to_boxes(f"{key}/{number}", objective, trunk, images, trainer, lesson.images)
            branches = objective.trained
        else:
            branches = [_full_branch(key, job, lesson, images, trainer)]
        aps: list[float | None] = [None] * len(branches)
        if len(truth):
            each = detect_branches(trunk, branches, truth, trainer.world)
            aps = [selection_ap(truth, found) for found in each]
        for branch, ap in zip(branches, aps, strict=True):
            candidates.append(Candidate(branch, price_of(job, branch), ap))
        note(f"{key}: {lesson.measure} on the selection images {aps}, and the donor's {donor_ap}")
        best = max(ap or 0 for ap in aps)
        if donor_ap is not None and best >= donor_ap - _DONOR_LEAD * job.settings.tolerance:
            break
    return Tried(candidates, donor_ap)


def _full_branch(key: str, job: Job, lesson: Lesson, images: Images, trainer: Trainer) -> Branch:
    """Train the donor's upper layers on the first model's feature maps, or else a copy of the first's own."""
    trunk, own, donor = job.base, lesson.classes, lesson.donor and job.models[lesson.donor]
    if not isinstance(donor, Detector):
        return cutting.own_branch(learn(key, trunk, own, images, trainer, lesson.images))
    donor = keep_classes(donor, own).to(trainer.world.device).eval()
    resized = copy.deepcopy(donor)
    resized.set_image_size(trunk.spec.image_size)
    filled = images.filled.with_classes(own)
    weights = chances(filled, images.given, favour_objects=True)
    shuffled = np.random.default_rng(trainer.seed_for(key)).choice(len(filled), len(filled), False, weights)
    cuts = cutting.candidates(trunk, resized, filled.take(shuffled), job.settings.branch_compute)
    best = cutting.best([cut for cut in cuts if lesson.allows(price_of(job, cut.branch))] or cuts[:1]).branch
    # Every process takes the first one's choice, since unlike devices round the fit differently.
    cut, links, fitted = trainer.world.gather([(best.cut, best.links, best.adaptors.cpu().state_dict())])[0]
    rivals = ", ".join(f"{rival.branch.cut} (residual {rival.residual:.3f})" for rival in cuts)
    note(f"{key}: cut {cut}, of {rivals}")

    trainer.seed_for(key)
    branch, is_soft = Branch(resized, cut, links), shares_cells(resized, donor)
    data = images.with_gaps_in(own).with_classes(own) if is_soft else filled
    teachers, excludes = [(donor, own)] if is_soft else [], images.exclusive_among(own)
    objective = OutputDistillation(branch, teachers, job.settings.graft, excludes, trunk=trunk, fitted=fitted)
    trainer.fit(key, objective, data, weights, images=lesson.images)
    return branch
