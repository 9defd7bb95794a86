"""Choosing one branch for each lesson: the cheapest that no other beats, within the limit on them all."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tgrd.common.progress import note
from tgrd.merging.methods.graft.small import Small
from tgrd.merging.models.grafted import Branch

_BY_CHANCE = 5  # percent of the resamplings, in which a lead that is beyond noise may still vanish
# The tolerances by which the full branch must lead. It costs far more, and a short trial flatters it.
_FULL_LEAD = 5


@dataclass(eq=False)
class Candidate:
    branch: Branch
    price: int  # in FLOPs
    small: Small | None = None  # None: it is the full branch
    is_begun: bool = False  # it has had a part of its training
    ap: float | None = None  # on the selection images, after the trial; None: not measured
    resampled: np.ndarray | None = None  # that AP on each resampling of the images
    change: float | None = None  # from its donor's AP on the validation images, once it is fully trained
    change_in: str = "AP"  # or "agreement", if those images have no labels
    ended_early: bool = False  # it was as good as its donor before the late part of its training

    def beats(self, other: "Candidate", tolerance: float) -> bool:
        """Tell whether it leads by more than its tolerances, and by more than noise in a paired test."""
        if self.resampled is None or other.resampled is None:
            return False
        least_lead = np.nanpercentile(self.resampled - other.resampled, _BY_CHANCE)
        needed = tolerance if self.small else _FULL_LEAD * tolerance
        return (self.ap or 0) - (other.ap or 0) > needed and bool(least_lead > 0)


def good_enough(candidates: Sequence[Candidate], tolerance: float) -> Candidate:
    """Return the cheapest that no other beats. If nothing could be measured, the costliest is the safest."""
    by_price = sorted(candidates, key=lambda candidate: candidate.price)
    if all(candidate.ap is None for candidate in by_price):
        return by_price[-1]
    return next(own for own in by_price if not any(other.beats(own, tolerance) for other in by_price))


def choose(lessons: Sequence[Sequence[Candidate]], tolerance: float, room: float) -> list[Candidate]:
    """While the branches cost more than `room`, make the change that loses the least AP for what it saves."""
    chosen = [good_enough(tried, tolerance) for tried in lessons]
    while sum(candidate.price for candidate in chosen) > room:
        changes = [
            (((now.ap or 0) - (other.ap or 0)) / (now.price - other.price), -other.price, number, other)
            for number, (now, tried) in enumerate(zip(chosen, lessons, strict=True))
            for other in tried
            if other.price < now.price
        ]
        if not changes:  # the cost of a two-stage head depends a little on its weights
            note("warning: the trained branches cost more than was planned, and break --compute.")
            break
        *_, number, cheaper = min(changes, key=lambda change: change[:3])
        chosen[number] = cheaper
    return chosen
