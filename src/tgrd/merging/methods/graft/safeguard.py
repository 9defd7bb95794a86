"""Seeing that a trained branch comes near its donor, and what takes its place if it does not.

The two are compared on the validation images. The selection images would not do: a donor has usually been
trained on them, and scores far more there than on new images.
"""

from collections.abc import Iterator
from statistics import fmean

from tgrd.common.progress import note
from tgrd.labelling.filling import pool
from tgrd.merging.checking.classes import FEW_BOXES, Checked, Validation, check_classes
from tgrd.merging.checking.verdicts import is_within_noise, severity
from tgrd.merging.methods.graft.choosing import Candidate
from tgrd.merging.methods.graft.scoring import detect_branches, detect_donor
from tgrd.merging.methods.graft.teaching import Course
from tgrd.merging.planning.plan import Plan

_NEAR, _NEAR_IN_NOISE = 2, 4  # the tolerances by which a branch may fall short; and if chance could be why


def safeguarded(course: Course, chosen: Candidate, room: float) -> Candidate | None:
    """Finish the `chosen` branch, and if need be larger ones. Return the first that comes near its donor.

    If none does, return None to keep the donor whole, or the best of them if `room` FLOPs forbid that.
    """
    job, lesson, world = course.job, course.lesson, course.trainer.world
    if not (lesson.can_match_donor and job.validation):
        return course.finish(chosen)
    images, tolerance = job.validation.with_classes(job.classes), job.settings.tolerance
    before = pool([detect_donor(job.models[str(lesson.donor)], images, world)], job.classes)
    others = [name for name in job.classes if name not in lesson.classes]
    plan = Plan(sources=job.sources, boxes=job.boxes, unchanged=others)

    def compared(candidate: Candidate) -> Checked:
        (after,) = detect_branches(job.base, [candidate.branch], images, world)
        checked = check_classes(plan, Validation(images, before, after), job.data.label.threshold)
        candidate.change_in = "AP" if checked.interval else "agreement"
        candidate.change = _mean_change(checked, candidate.change_in)
        note(f"{course.key}: the change from its donor on the validation images is {candidate.change}")
        return checked

    if not lesson.may_end_early:
        course.finish(chosen)
    elif is_as_good(compared(course.finish(chosen, "early")), tolerance):
        chosen.ended_early = True
        return chosen
    else:
        course.finish(chosen, "late")
    can_stay_whole, tried = lesson.whole_price is not None and lesson.whole_price <= room, []
    for candidate in _in_turn(course, chosen, room, try_full=not can_stay_whole):
        checked = compared(candidate)
        has_reserve = any(candidate.price < price <= room for _, price in lesson.reserves)
        if is_near(checked, tolerance) and not (has_reserve and loses_a_class(checked)):
            return candidate
        tried.append(candidate)
    return None if can_stay_whole else max(tried, key=lambda candidate: candidate.change or 0)


def is_as_good(checked: Checked, tolerance: float) -> bool:
    """Tell whether the mean AP fell by no more than `tolerance`, and no class would be reported as lost."""
    return not loses_a_class(checked) and (_mean_change(checked, "AP") or 0) >= -tolerance


def loses_a_class(checked: Checked) -> bool:
    return any(severity(entry) >= 1 for entry in checked.classes.values() if entry["measure"] == "AP")


def is_near(checked: Checked, tolerance: float) -> bool:
    """Tell whether the mean AP fell by little, and neither the mean nor a common class lost half."""
    measured = [entry for entry in checked.classes.values() if entry["measure"] in ("AP", "agreement")]
    common = [[entry] for entry in measured if entry["checked_on"] >= FEW_BOXES]
    for entries in filter(None, [measured, *common]):
        before, after = (fmean(entry[key] for entry in entries) for key in ("before", "after"))
        if before - after > max(tolerance, after):
            return False
    allowed = tolerance * (_NEAR_IN_NOISE if is_within_noise(checked.interval) else _NEAR)
    return (_mean_change(checked, "AP") or 0) >= -allowed


def _in_turn(course: Course, chosen: Candidate, room: float, try_full: bool) -> Iterator[Candidate]:
    """Yield the chosen branch, the larger one that did best in the trial, any reserve, and the full one."""
    yield chosen
    larger = [other for other in course.candidates if chosen.price < other.price <= room]
    if larger:
        yield course.finish(max(larger, key=lambda candidate: candidate.ap or 0))
    for size, price in course.lesson.reserves:
        if price <= room:
            course.trainer.seed_for(course.key)
            yield course.finish(course.add_small(size, price))
    if try_full and chosen.small and course.lesson.has_full and course.lesson.full_prices[0] <= room:
        yield course.finish(course.add_full(room))


def _mean_change(checked: Checked, measure: str) -> float | None:
    changes = [own["after"] - own["before"] for own in checked.classes.values() if own["measure"] == measure]
    return round(fmean(changes), 2) if changes else None
