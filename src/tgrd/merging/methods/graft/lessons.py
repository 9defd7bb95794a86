"""Planning one branch: what each size would cost, and in which trainings the sizes are tried."""

from collections.abc import Sequence
from dataclasses import replace

from tgrd.data.dataset import TRUE_LABEL
from tgrd.detectors.base import Detector
from tgrd.merging.job import Images, Job
from tgrd.merging.methods.graft import cutting
from tgrd.merging.methods.graft.small import Small, can_be_small, needed_strides, small_branch
from tgrd.merging.models.grafted import Branch
from tgrd.merging.planning.cost import branch_flops, flops, widening
from tgrd.merging.planning.plan import Lesson, Round
from tgrd.merging.planning.timing import Training
from tgrd.merging.settings import NEW_CLASSES
from tgrd.merging.training.learning import learning


def lesson_of(job: Job, name: str, classes: list[str], donor: str | None = None) -> Lesson:
    """Return a lesson with its prices. The small sizes are those within `merge.branch_compute`."""
    data, share = images_for(job, name).filled.with_classes(classes), job.settings.branch_compute
    is_useful = job.data.given.with_classes(classes).labelled.any(axis=1) | data.has_instance(classes)
    sure, strides = data.keep_boxes(~data.ignore), needed_strides(job.base, data)
    has_true_labels = set(sure.labels) == set(sure.labels[sure.scores == TRUE_LABEL])
    prices = [price for _, price in small_branches(job, classes, strides)]
    budget = share * flops(job.base)
    if isinstance(model := donor and job.models[donor], Detector):
        least = price_of(job, cutting.cheapest_branch(job.base, model))
        most = max(least, round(budget), round(share * flops(model)))
    else:
        least = most = price_of(job, cutting.own_branch(job.base.with_classes(classes)))
    return Lesson(
        name,
        classes,
        donor,
        images=int(is_useful.sum()) or len(data),
        has_true_labels=has_true_labels,
        # On its own boxes a donor is perfect, and one that is being improved is no mark.
        can_match_donor=bool(donor) and has_true_labels and set(classes).isdisjoint(job.improved),
        strides=strides,
        small_prices={prices.index(price): price for price in sorted(prices) if price <= budget},
        full_prices=(least, most),
    )


def with_rounds(job: Job, lesson: Lesson, spare: float | None) -> Lesson:
    """Add the trainings that it may need, if its branch may cost `spare` FLOPs more than the cheapest."""
    lesson = replace(lesson, room=None if spare is None else lesson.least_price + spare)
    smalls = tuple(place for place, price in lesson.small_prices.items() if lesson.allows(price))
    has_full = not smalls or lesson.allows(lesson.full_prices[0])
    if lesson.can_match_donor:
        rounds = [Round(smalls[:1]), Round(smalls[1:]), Round(has_full=has_full)]
    elif _full_trains_like_small(job, lesson):
        rounds = [Round(smalls, has_full)]
    else:
        rounds = [Round(smalls), Round(has_full=has_full)]
    first, *later = (round_ for round_ in rounds if round_.smalls or round_.has_full)
    later = [replace(round_, is_certain=not lesson.can_match_donor) for round_ in later]
    return replace(lesson, rounds=(first, *later))


def training_of(job: Job, lesson: Lesson, round_: Round) -> Training:
    """Describe a round, for the plan's steps and time."""
    settings = job.settings
    if round_.smalls:
        share = sum(lesson.prices_in(round_)) / flops(job.base)
        training = Training(settings.small, lesson.images, job.base, 1.5 * share)  # they run forwards too
    elif isinstance(donor := lesson.donor and job.models[lesson.donor], Detector):
        training = Training(settings.graft, lesson.images, donor, settings.branch_compute, [job.base])
    else:
        training = learning(job, lesson.images)
    return replace(training, is_certain=round_.is_certain)


def images_for(job: Job, lesson_name: str) -> Images:
    """Return a lesson's training images. Only true labels teach a class that is new."""
    return replace(job.data, model_labelled=None) if lesson_name == NEW_CLASSES else job.data


def small_branches(job: Job, classes: Sequence[str], strides: Sequence[int]) -> list[tuple[Small, int]]:
    """Build a small branch of each of `merge.branch_sizes`, with its price, if the first model takes any."""
    if not can_be_small(trunk := job.base):
        return []
    smalls = (small_branch(trunk, classes, strides, *size) for size in job.settings.branch_sizes)
    return [(small, price_of(job, small.branch)) for small in smalls]


def price_of(job: Job, branch: Branch) -> int:
    """Return the FLOPs that a branch adds, in merged.pt too."""
    head, size = branch.detector, job.base.spec.image_size
    return branch_flops(branch, job.base) + widening(head, head.classes, job.classes, size)


def _full_trains_like_small(job: Job, lesson: Lesson) -> bool:
    """Tell whether the full branch learns from boxes alone too, on the same batches at the same rate."""
    small, learn = job.settings.small, job.settings.learn
    is_from_boxes = not isinstance(lesson.donor and job.models[lesson.donor], Detector)
    return is_from_boxes and learn.model_copy(update={"new_rows": small.new_rows}) == small
