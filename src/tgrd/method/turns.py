"""Dividing one schedule among the experts of a trajectory."""

import numpy as np

from tgrd.config.method import Progressive
from tgrd.method.progressive import afd_decay
from tgrd.training.schedule import Schedule


def turns(whole: Schedule, experts: int, settings: Progressive) -> list[Schedule]:
    """Return each expert's part of `whole`, of at least one step.

    An expert's share of the distillation is the sum over its steps of the learning rate times AFD's weight.
    Both fall, so for equal shares the later experts need more steps.
    """
    total = max(whole.steps, experts)
    whole = Schedule(whole.settings, total)
    worth = np.ones(total)
    if settings.turns == "equal_shares":
        worth = np.array(
            [whole.lr(n) * afd_decay(settings.afd, whole.fraction_done(n)) for n in range(total)]
        )
    so_far = np.r_[0, worth.cumsum()] / worth.sum()
    ends = [0]
    for k in range(1, experts):
        nearest = int(np.abs(so_far - k / experts).argmin())
        ends.append(min(max(nearest, ends[-1] + 1), total - (experts - k)))
    return [
        Schedule(whole.settings, end - start, before=start, after=total - end)
        for start, end in zip(ends, [*ends[1:], total], strict=True)
    ]
