"""Training the candidate branches for one lesson, from the cheapest up, until one is good enough."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tgrd.common.progress import note
from tgrd.data.dataset import TRUE_LABEL, Dataset
from tgrd.detectors.base import Detector
from tgrd.detectors.inference import detect
from tgrd.importing.subset import keep_classes
from tgrd.merging.job import Images, Training
from tgrd.merging.methods.graft import cutting
from tgrd.merging.methods.graft.choosing import Candidate, Tried
from tgrd.merging.methods.graft.lessons import Lesson
from tgrd.merging.methods.graft.objective import SideBySide
from tgrd.merging.methods.graft.scoring import detect_branches, held_out_ap, hold_out
from tgrd.merging.methods.graft.small import Small, can_be_small
from tgrd.merging.models.grafted import Branch
from tgrd.merging.planning.cost import flops
from tgrd.merging.settings import NEW_CLASSES
from tgrd.merging.training.learning import learn, learning
from tgrd.merging.training.mixing import chances
from tgrd.merging.training.objective import OutputDistillation
from tgrd.merging.training.soft_targets import shares_cells
from tgrd.merging.training.trainer import Trainer

_LEAST_SCORE = 0.005
_DONOR_LEAD = 2  # tolerances by which a donor must lead for more to be trained: it may have seen these images


@dataclass(frozen=True)
class Round:
    """One training, of one or more branches side by side."""

    smalls: Sequence[int] = ()  # places in `Lesson.smalls`
    has_full: bool = False
    is_certain: bool = True  # false: it is skipped once a branch is as good as the donor


def rounds(lesson: Lesson, room: float) -> list[Round]:
    """Return the trainings that a lesson may need, whose branches cost at most `room`."""
    smalls = [place for place, price in enumerate(lesson.small_prices) if price <= room]
    can_stop = _can_match_donor(lesson)
    groups = [smalls[:1], smalls[1:]] if can_stop else [smalls]
    planned = [Round(group) for group in groups if group]
    if not smalls or lesson.full_prices[0] <= room:
        if smalls and not can_stop and _full_trains_like_small(lesson):
            return [Round(smalls, has_full=True)]
        planned.append(Round(has_full=True))
    return [replace(one, is_certain=not (can_stop and number)) for number, one in enumerate(planned)]


def prices_of(lesson: Lesson, round_: Round) -> list[int]:
    """Return the most FLOPs that each of a round's branches can cost."""
    return [
        *(lesson.small_prices[place] for place in round_.smalls),
        *lesson.full_prices[1:] * round_.has_full,
    ]


def training_of(lesson: Lesson, round_: Round) -> Training:
    """Describe a round for the plan."""
    job, trunk = lesson.job, lesson.job.base
    if round_.smalls:
        share = sum(prices_of(lesson, round_)) / flops(trunk)
        training = Training(job.settings.small, lesson.images, trunk, 1.5 * share)  # they run forwards too
    elif isinstance(donor := lesson.donor, Detector):
        training = Training(job.settings.graft, lesson.images, donor, job.settings.branch_compute, [trunk])
    else:
        training = replace(learning(job, lesson.classes, lesson.data), images=lesson.images)
    return replace(training, is_certain=round_.is_certain)


def teach(lesson: Lesson, room: float, trainer: Trainer) -> Tried:
    """Train the lesson's branches. If there is a choice, some images are held out to make it."""
    key, job, planned = f"graft/{lesson.name}", lesson.job, rounds(lesson, room)
    trunk, seed = job.base.to(trainer.world.device).freeze(), trainer.seed_for(key)
    smalls, useful = lesson.smalls(), np.flatnonzero(lesson.data.labelled.any(axis=1))
    is_held = np.zeros(len(useful), dtype=bool)
    if len(planned) > 1 or len(planned[0].smalls) + planned[0].has_full > 1:
        is_held = hold_out(lesson.data.take(useful), job.settings.held_out, seed)
    truth = _truth(lesson).take(useful[is_held])
    images = job.data if lesson.name != NEW_CLASSES else replace(job.data, model_labelled=None)
    images = images.take(np.setdiff1d(np.arange(len(lesson.data)), useful[is_held]))

    donor_ap, candidates = None, list[Candidate]()
    if lesson.donor is not None and len(truth) and _can_match_donor(lesson):
        found = detect(lesson.donor, truth, trainer.world, _LEAST_SCORE, label=f"scoring {lesson.name}")
        donor_ap = held_out_ap(truth, found)
    for number, round_ in enumerate(planned, 1):
        if round_.smalls:
            own = [smalls[place][0] for place in round_.smalls]
            branches = _side_by_side(f"{key}/{number}", lesson, own, round_.has_full, images, trainer)
        else:
            branches = [_full_branch(key, lesson, room, images, trainer)]
        aps: list[float | None] = [None] * len(branches)
        if len(truth):
            each = detect_branches(trunk, branches, truth, trainer.world, _LEAST_SCORE)
            aps = [held_out_ap(truth, found) for found in each]
        candidates += [Candidate(one, lesson.price(one), ap) for one, ap in zip(branches, aps, strict=True)]
        note(f"{key}: held-out AP {aps}, and the donor's {donor_ap}")
        if (
            donor_ap is not None
            and max(ap or 0 for ap in aps) >= donor_ap - _DONOR_LEAD * job.settings.tolerance
        ):
            break
    return Tried(candidates, donor_ap)


def _can_match_donor(lesson: Lesson) -> bool:
    """Tell whether the donor sets the mark. That takes true labels, since on its own boxes it is perfect."""
    return lesson.donor is not None and not lesson.is_improving and _has_true_labels(lesson)


def _full_trains_like_small(lesson: Lesson) -> bool:
    """Tell whether the full branch learns from boxes alone too, on the same batches at the same rate."""
    small, learn = lesson.job.settings.small, lesson.job.settings.learn
    return (
        not isinstance(lesson.donor, Detector)
        and learn.model_copy(update={"new_rows": small.new_rows}) == small
    )


def _has_true_labels(lesson: Lesson) -> bool:
    sure = lesson.data.keep_boxes(~lesson.data.ignore)
    return set(sure.labels) == set(sure.labels[sure.scores == TRUE_LABEL])


def _truth(lesson: Lesson) -> Dataset:
    return lesson.job.data.given.with_classes(lesson.classes) if _has_true_labels(lesson) else lesson.data


def _side_by_side(
    key: str, lesson: Lesson, smalls: Sequence[Small], has_full: bool, images: Images, trainer: Trainer
) -> list[Branch]:
    trunk, data = lesson.job.base, images.filled.with_classes(lesson.classes)
    assert can_be_small(trunk)
    useful = np.flatnonzero(data.labelled.any(axis=1))
    full = cutting.own_branch(trunk.with_classes(lesson.classes)) if has_full else None
    objective = SideBySide(smalls, full, trunk, lesson.job.settings, images.exclusive_among(lesson.classes))
    weights = chances(data.take(useful), images.given.take(useful), favour_objects=True)
    trainer.fit(key, objective, data.take(useful), weights, images=lesson.images, base=trunk)
    return [*(one.branch for one in smalls), *filter(None, [full])]


def _full_branch(key: str, lesson: Lesson, room: float, images: Images, trainer: Trainer) -> Branch:
    """Train the donor's upper layers on the first model's feature maps, or else a copy of the first's own."""
    job, trunk, own = lesson.job, lesson.job.base, lesson.classes
    if not isinstance(lesson.donor, Detector):
        return cutting.own_branch(learn(key, trunk, own, images, trainer, lesson.images))
    donor = keep_classes(lesson.donor, own).to(trainer.world.device).eval()
    resized = copy.deepcopy(donor)
    resized.set_image_size(trunk.spec.image_size)
    filled = images.filled.with_classes(own)
    weights = chances(filled, images.given, favour_objects=True)
    shuffled = np.random.default_rng(trainer.seed_for(key)).choice(len(filled), len(filled), False, weights)
    cuts = cutting.candidates(trunk, resized, filled.take(shuffled), job.settings.branch_compute)
    best = cutting.best([one for one in cuts if lesson.price(one.branch) <= room] or cuts[:1]).branch
    # Every process takes the first one's choice, since unlike devices round the fit differently.
    cut, links, fitted = trainer.world.gather([(best.cut, best.links, best.adaptors.cpu().state_dict())])[0]
    note(
        f"{key}: cut {cut}, of "
        + ", ".join(f"{one.branch.cut} (residual {one.residual:.3f})" for one in cuts)
    )

    trainer.seed_for(key)
    branch, is_soft = Branch(resized, cut, links), shares_cells(resized, donor)
    data = images.with_gaps_in(own).with_classes(own) if is_soft else filled
    teachers, excludes = [(donor, own)] if is_soft else [], images.exclusive_among(own)
    objective = OutputDistillation(branch, teachers, job.settings.graft, excludes, trunk=trunk, fitted=fitted)
    trainer.fit(key, objective, data, weights, images=lesson.images)
    return branch
