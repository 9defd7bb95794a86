"""Planning one branch: what each size would cost, and which trainings it may need."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any, cast

from tgrd.data.dataset import TRUE_LABEL
from tgrd.detectors.base import Detector
from tgrd.detectors.yolo.detector import Yolo
from tgrd.labelling.filling import count_boxes
from tgrd.merging.checking.classes import FEW_BOXES
from tgrd.merging.job import Images, Job
from tgrd.merging.methods.graft import cutting
from tgrd.merging.methods.graft.small import (
    can_be_small,
    has_large_objects,
    is_fine_tune,
    needed_strides,
    small_branch,
)
from tgrd.merging.models.grafted import Branch
from tgrd.merging.planning.cost import branch_flops, flops, has_layers, widening
from tgrd.merging.planning.plan import Lesson
from tgrd.merging.planning.timing import Workload
from tgrd.merging.settings import NEW_CLASSES, Merge, Recipe, Size
from tgrd.merging.training.soft_targets import shares_cells

_TRAINED_SHARE = 0.6  # of a network's compute lies above its backbone
_WHOLE_HEAD = 9.0  # a size's cost, for which no head is narrowed


def lesson_of(job: Job, name: str, classes: list[str], donor: str | None = None) -> Lesson:
    """Return a lesson with its prices. The small sizes are those within `merge.branch_compute`."""
    data, share = images_for(job, name).filled.with_classes(classes), job.settings.branch_compute
    is_useful = job.data.given.with_classes(classes).labelled.any(axis=1) | data.has_instance(classes)
    sure, strides = data.keep_boxes(~data.ignore), needed_strides(job.base, data)
    has_true_labels = set(sure.labels) == set(sure.labels[sure.scores == TRUE_LABEL])
    budget = share * flops(job.base)
    if isinstance(model := job.models.get(donor or ""), Detector):
        least = price_of(job, cutting.cheapest_branch(job.base, model))
        most = max(least, round(budget), round(share * flops(model)))
    else:
        least = most = price_of(job, cutting.own_branch(job.base.with_classes(classes)))
    can_match_donor = bool(donor) and set(classes).isdisjoint(job.improved)  # else the donor is no mark
    can_stay_whole = can_match_donor and job.settings.method == "auto" and has_layers(job.models[name])
    has_smalls = bool(job.settings.branch_sizes) and can_be_small(job.base)
    is_known = not donor and set(classes) <= set(job.base.classes)
    lesson = Lesson(
        name,
        classes,
        donor,
        images=int(is_useful.sum()) or len(data),
        has_true_labels=has_true_labels,
        can_match_donor=can_match_donor,
        learns_outputs=can_match_donor and _donor_gives_outputs(job, name, strides),
        starts_from_donor=has_smalls and model is not None and is_fine_tune(model, cast(Yolo, job.base)),
        refines=has_smalls and is_known and job.settings.refine is not None,
        strides=strides,
        has_large_objects=has_large_objects(job.base, data),
        full_prices=(least, most),
        whole_price=whole_price(job, name) if can_stay_whole else None,
    )
    smalls = _priced(job, lesson, _sizes_for(job, strides) if has_smalls else ())
    return replace(lesson, smalls=[(size, price) for size, price in smalls if price <= budget])


def _sizes_for(job: Job, strides: Sequence[int]) -> Sequence[Size]:
    """Small objects gain from copies of the neck. Beside those, copies of the backbone get no trial."""
    sizes = job.settings.branch_sizes
    return [size for size in sizes if not size[1]] if _favours_the_neck(job, strides) else sizes


def _favours_the_neck(job: Job, strides: Sequence[int]) -> bool:
    """Tell whether there are small objects, with the default sizes. A user's own are all tried."""
    return min(job.base.channels) in strides and job.settings.branch_sizes == Merge().branch_sizes


def _with_donor_size(job: Job, lesson: Lesson) -> Lesson:
    """Hold the largest size in reserve, if `merge.donor_size` is cheaper and can take its place.

    A copy of the donor's whole neck wins a short trial. With no large objects, that lead does not last.
    """
    size, has_head_start = job.settings.donor_size, lesson.starts_from_donor and lesson.can_match_donor
    suits_objects = _favours_the_neck(job, lesson.strides) and not lesson.has_large_objects
    if not (size and has_head_start and suits_objects and lesson.smalls):
        return lesson
    ((_, price),), cheapest = _priced(job, lesson, [size]), lesson.smalls[0]
    if not cheapest[1] < price <= _most_for_a_small(job, lesson):
        return lesson
    reserves = [largest for largest in lesson.smalls[-1:] if largest[1] > price]
    return replace(lesson, smalls=[cheapest, (size, price)], reserves=reserves)


def _most_for_a_small(job: Job, lesson: Lesson) -> float:
    return min(lesson.room or math.inf, job.settings.branch_compute * flops(job.base))


def _may_end_early(job: Job, lesson: Lesson) -> bool:
    """With few validation boxes of a class, chance would decide when the training ends."""
    settings, is_compared = job.settings, lesson.can_match_donor and lesson.has_trial
    if settings.epochs or not (is_compared and settings.end_early and job.validation):
        return False
    late = settings.schedule(settings.small, job.train, job.base.spec.family, lesson.images, "late")
    fewest = int(count_boxes(job.validation.with_classes(lesson.classes)).min())
    return late.steps > 0 and fewest >= FEW_BOXES


def source_of(job: Job, lesson: Lesson) -> Yolo:
    """Return the model from whose weights the lesson's small branches start, at the first model's size."""
    if not lesson.starts_from_donor:
        return cast(Yolo, job.base)
    donor = cast(Yolo, copy.deepcopy(job.models[str(lesson.donor)]))
    donor.set_image_size(job.base.spec.image_size)
    return donor.to(job.base.device)


def small_recipe(job: Job, lesson: Lesson) -> Recipe:
    return job.settings.refine if job.settings.refine and lesson.refines else job.settings.small


def new_classes_lesson(job: Job) -> Lesson:
    """Return the lesson in which a full branch learns the classes that no model knows."""
    images = images_for(job, NEW_CLASSES).labelled_for(job.new_classes)
    return Lesson(NEW_CLASSES, list(job.new_classes), images=len(images))


def within(job: Job, lesson: Lesson, spare: float | None) -> Lesson:
    """Keep the candidates that cost at most `spare` FLOPs more than the cheapest.

    A size that costs more gets a second chance with half the head, so that the room is used.
    """
    room = math.inf if spare is None else lesson.least_price + spare
    sizes: list[Any] = [size if price <= room else (size[0] / 2, *size[1:]) for size, price in lesson.smalls]
    smalls = _priced(job, lesson, sizes) if max(lesson.small_prices, default=0) > room else lesson.smalls
    smalls = [(size, price) for size, price in smalls if price <= room]
    lesson = replace(
        lesson,
        room=None if spare is None else room,
        smalls=smalls,
        has_full=not smalls or (lesson.full_prices[0] <= room and not lesson.refines),
        whole_price=lesson.whole_price if (lesson.whole_price or 0) <= room else None,
    )
    lesson = _with_donor_size(job, lesson)
    return replace(lesson, may_end_early=_may_end_early(job, lesson))


def with_whole_heads(job: Job, lesson: Lesson) -> Lesson:
    """Give a lesson that refines the sizes whose heads start as exact copies, if there is room for any."""
    if not (lesson.refines and small_recipe(job, lesson).blend):
        return lesson
    room = _most_for_a_small(job, lesson)
    sizes: list[Any] = [(_WHOLE_HEAD, *size[1:]) for size, _ in lesson.smalls]
    priced = _priced(job, lesson, sizes)
    return replace(lesson, smalls=[(size, price) for size, price in priced if price <= room] or lesson.smalls)


def trainings_of(job: Job, lesson: Lesson) -> list[Workload]:
    """Describe a lesson's trainings, for the plan's steps and time."""
    if isinstance(donor := lesson.donor and job.models[lesson.donor], Detector):
        full = Workload(job.settings.graft, lesson.images, donor, job.settings.branch_compute, [job.base])
    else:
        full = Workload(job.settings.learn, lesson.images, job.base, _TRAINED_SHARE)
    if not lesson.smalls:
        return [full]
    share_of_a_flop = 1.5 / flops(job.base)  # they run forwards too
    shares = [share_of_a_flop * price for price in lesson.small_prices]
    teachers = [donor] if isinstance(donor, Detector) and lesson.learns_outputs else []
    small = Workload(small_recipe(job, lesson), lesson.images, job.base, fmean(shares), teachers)
    certain, others = [small], []
    if lesson.has_trial:
        certain = [replace(small, share=sum(shares), part="trial"), replace(small, part="rest")]
    if lesson.may_end_early:
        certain[-1], others = replace(small, part="early"), [replace(small, part="late")]
    if lesson.can_match_donor and len(shares) > 1:
        others.append(replace(small, share=max(shares), part="rest"))
    others += [replace(small, share=share_of_a_flop * price) for _, price in lesson.reserves]
    if lesson.tries_full:
        others.append(replace(full, part="trial"))
    elif lesson.has_full and lesson.whole_price is None:
        others.append(full)
    return certain + [replace(training, is_certain=False) for training in others]


def _donor_gives_outputs(job: Job, donor: str, strides: Sequence[int]) -> bool:
    """Tell whether small branches have all the donor's cells. With fewer, its outputs would miss objects."""
    has_all_levels = list(strides) == list(job.base.channels)
    is_wanted = job.settings.small.outputs_on_labelled > 0
    return is_wanted and has_all_levels and shares_cells(job.base, job.models[donor])


def images_for(job: Job, lesson_name: str) -> Images:
    """Return a lesson's training images. Only true labels teach a class that is new."""
    return replace(job.data, model_labelled=None) if lesson_name == NEW_CLASSES else job.data


def _priced(job: Job, lesson: Lesson, sizes: Sequence[Size]) -> list[tuple[Size, int]]:
    """Return the sizes with their prices, cheapest first. Of those that make the same branch, one stays."""
    source = source_of(job, lesson)
    branches = (small_branch(source, lesson.classes, lesson.strides, *size).branch for size in sizes)
    prices = [price_of(job, branch) for branch in branches]
    return [(sizes[prices.index(price)], price) for price in sorted(set(prices))]


def price_of(job: Job, branch: Branch) -> int:
    """Return the FLOPs that a branch adds, in merged.pt too."""
    head, size = branch.detector, job.base.spec.image_size
    return branch_flops(branch, job.base) + widening(head, head.classes, job.classes, size)


def whole_price(job: Job, name: str) -> int:
    """Return the FLOPs of a model that is kept whole, in merged.pt too."""
    return sum(
        flops(part) + widening(part, names, job.classes, part.spec.image_size)
        for part, names in job.networks(name)
    )
