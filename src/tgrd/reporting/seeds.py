"""Statistics over seeds: a figure's spread, and whether a paired difference is more than noise."""

import math
from collections.abc import Mapping
from statistics import fmean, stdev
from typing import Any

CONFIDENCE = 0.95


def spread(values: Mapping[int, float]) -> dict[str, Any]:
    """Return how a figure varies by seed. One seed has no standard deviation."""
    found = list(values.values())
    deviation = {"sd": stdev(found)} if len(found) > 1 else {}
    return {"seeds": len(found), "mean": fmean(found), **deviation, "min": min(found), "max": max(found)}


def paired(values: Mapping[int, float], baseline: Mapping[int, float]) -> dict[str, Any]:
    """`values` minus `baseline` on the seeds that both have, with Student's t interval for the mean."""
    gaps = [value - baseline[seed] for seed, value in values.items() if seed in baseline]
    if not gaps:
        return {"seeds": 0, "verdict": "no seed in common"}
    mean = fmean(gaps)
    if len(gaps) == 1:
        return {"seeds": 1, "mean": mean, "verdict": "one seed cannot tell"}
    reach = critical_t(len(gaps) - 1) * stdev(gaps) / math.sqrt(len(gaps))
    verdict = "within noise" if abs(mean) <= reach else "higher" if mean > 0 else "lower"
    return {"seeds": len(gaps), "mean": mean, "interval": [mean - reach, mean + reach], "verdict": verdict}


def critical_t(freedom: int) -> float:
    """Return the t within ± which Student's distribution holds CONFIDENCE.

    With t = √freedom · tan θ, the density of θ is proportional to cos^(freedom - 1) θ. This bisects on θ.
    """
    low, high = 0.0, math.pi / 2
    wanted = CONFIDENCE * _cosine_integral(freedom - 1, high)
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if _cosine_integral(freedom - 1, middle) < wanted else (low, middle)
    return math.sqrt(freedom) * math.tan(low)


def _cosine_integral(power: int, angle: float) -> float:
    """Integrate cos^power from 0 to `angle`, by the reduction formula."""
    value = math.sin(angle) if power % 2 else angle
    for n in range(2 + power % 2, power + 1, 2):
        value = (math.cos(angle) ** (n - 1) * math.sin(angle) + (n - 1) * value) / n
    return value
