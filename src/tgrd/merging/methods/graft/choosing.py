"""Choosing one branch for each lesson: the cheapest that is good enough, within the limit on them all."""

from collections.abc import Sequence
from dataclasses import dataclass

from tgrd.common.progress import note
from tgrd.merging.models.grafted import Branch


@dataclass(frozen=True, eq=False)
class Candidate:
    branch: Branch
    price: int  # in FLOPs
    ap: float | None = None  # on the selection images; None: not measured


@dataclass(frozen=True, eq=False)
class Tried:
    """The branches that were trained for one lesson."""

    candidates: Sequence[Candidate]
    donor_ap: float | None = None  # on the same images


def good_enough(tried: Tried, tolerance: float) -> Candidate:
    """Return the cheapest within `tolerance` of the donor or, if none reaches that, of the best one.

    If nothing could be measured, the costliest is the safest.
    """
    by_price = sorted(tried.candidates, key=lambda candidate: candidate.price)
    measured = [(candidate.ap, candidate) for candidate in by_price if candidate.ap is not None]
    if not measured:
        return by_price[-1]
    best = max(ap for ap, _ in measured)
    if tried.donor_ap is not None and best >= tried.donor_ap - tolerance:
        best = tried.donor_ap
    return next(candidate for ap, candidate in measured if ap >= best - tolerance)


def choose(lessons: Sequence[Tried], tolerance: float, room: float) -> list[Candidate]:
    """While the branches cost more than `room`, make the change that loses the least AP for what it saves."""
    chosen = [good_enough(tried, tolerance) for tried in lessons]
    while sum(candidate.price for candidate in chosen) > room:
        changes = [
            (((now.ap or 0) - (other.ap or 0)) / (now.price - other.price), -other.price, number, other)
            for number, (now, tried) in enumerate(zip(chosen, lessons, strict=True))
            for other in tried.candidates
            if other.price < now.price
        ]
        if not changes:  # the cost of a two-stage head depends a little on its weights
            note("warning: the trained branches cost more than was planned, and break --compute.")
            break
        *_, number, cheaper = min(changes, key=lambda change: change[:3])
        chosen[number] = cheaper
    return chosen
