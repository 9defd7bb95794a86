"""The order in which a carrier visits the experts, from the fixed IDTD table."""

import random
from collections.abc import Iterable, Mapping, Sequence
from functools import cache

from tgrd.common.errors import UserError

Table = Mapping[str, Mapping[str, float]]  # anchor -> candidate expert -> score

_MOST_FOR_CHEAPEST = 16  # the exact search takes 2^K steps


def easiest(row: Mapping[str, float], remaining: Iterable[str]) -> str:
    """Return the remaining expert with the least score. A tie goes to the first."""
    return min(remaining, key=row.__getitem__)


def greedy(table: Table, start: str) -> list[str]:
    """Eq. 8: from each anchor go to the easiest unvisited expert, which becomes the anchor."""
    order, remaining = [start], _experts(table, start)
    while remaining:
        order.append(easiest(table[order[-1]], remaining))
        remaining.remove(order[-1])
    return order[1:]


def cheapest(table: Table, start: str) -> list[str]:
    """Return the order whose scores have the least sum, which the greedy one need not be."""
    experts = _experts(table, start)
    if len(experts) > _MOST_FOR_CHEAPEST:
        raise UserError(f"The cheapest order is found for at most {_MOST_FOR_CHEAPEST} experts. Use greedy.")

    @cache
    def best(anchor: str, remaining: tuple[str, ...]) -> tuple[float, tuple[str, ...]]:
        options = []
        for expert in remaining:
            cost, rest = best(expert, tuple(other for other in remaining if other != expert))
            options.append((table[anchor][expert] + cost, (expert, *rest)))
        return min(options, default=(0.0, ()))

    return list(best(start, tuple(experts))[1])


def plan(table: Table, start: str, order: str | Sequence[str], seed: int = 0) -> list[str]:
    """Return the order that `plan.order` asks for. With `replan` the steps may depart from it."""
    if not isinstance(order, str):
        return list(order)
    if order == "cheapest":
        return cheapest(table, start)
    if order == "random":
        experts = _experts(table, start)
        return random.Random(seed).sample(experts, len(experts))
    return greedy(table, start)[:: -1 if order == "reverse" else 1]


def _experts(table: Table, start: str) -> list[str]:
    """Return the candidates in the start's row, after checking that every score a plan may need is there."""
    if start not in table:
        raise UserError(f"The table has no row {start!r}. Its rows are: {', '.join(table)}.")
    experts = [name for name in table[start] if name != start]
    for anchor in experts:
        for expert in experts:
            if expert != anchor and expert not in table.get(anchor, {}):
                raise UserError(f"The table has no score from {anchor!r} to {expert!r}. Add it.")
    return experts
