"""The paper's conditional theory: the proxy certificates, Theorem 1, and planning-row fidelity.

No run can measure these constants. Every result holds only if the user's constants satisfy A1 and A2.
"""

import math
from collections.abc import Collection, Mapping
from typing import Annotated

from pydantic import Field, NonNegativeFloat, PositiveFloat

from tgrd.config.section import Section


class Target(Section):
    """A transfer target whose excess risk is at most A · C_S(δ) · n^-α + ε."""

    A: PositiveFloat
    alpha: Annotated[float, Field(ge=0.5, le=1)]
    epsilon: NonNegativeFloat


class Candidate(Section):
    """A remaining expert, seen from the offline anchor."""

    capacity: NonNegativeFloat  # C(B)
    discrepancy: NonNegativeFloat  # d→(A, B)


class PlanningRow(Section):
    weight: NonNegativeFloat = Field(alias="lambda")
    epsilon: NonNegativeFloat  # the most by which a discrepancy differs between the carrier and the anchor
    candidates: dict[str, Candidate] = Field(min_length=1)


class Constants(Section):
    """The file that `tgrd certify` reads."""

    n: Annotated[float, Field(ge=1)]
    C_S: PositiveFloat  # at the δ that the user chose
    experts: dict[str, Target] = Field(min_length=1)
    aggregated: Target
    fidelity: PlanningRow | None = None


def progressive_constants(experts: Collection[Target]) -> tuple[float, float, float]:
    """A_prog · K, α_prog and ε_prog."""
    return (
        max(expert.A for expert in experts) * len(experts),
        min(expert.alpha for expert in experts),
        math.fsum(expert.epsilon for expert in experts),
    )


def progressive_certificate(experts: Collection[Target], complexity: float, n: float) -> float:
    """B_prog(n), where `complexity` is C_S(δ)."""
    constant, alpha, epsilon = progressive_constants(experts)
    return constant * complexity * n**-alpha + epsilon


def aggregated_certificate(aggregated: Target, complexity: float, n: float) -> float:
    """B_agg(n), where `complexity` is C_S(δ)."""
    return aggregated.A * complexity * n**-aggregated.alpha + aggregated.epsilon


def exponent_gap(experts: Collection[Target], aggregated: Target) -> float:
    """Δα. A2 implies that it is not negative."""
    return progressive_constants(experts)[1] - aggregated.alpha


def theorem_conditions(experts: Collection[Target], aggregated: Target, n: float) -> dict[str, bool]:
    """Theorem 1: when all of these hold, B_prog(n) ≤ B_agg(n)."""
    constant, _, epsilon = progressive_constants(experts)
    gap = exponent_gap(experts, aggregated)
    return {
        "exponent_order": gap >= 0,
        "finite_sample": _at_most(constant, aggregated.A * n**gap),
        "approximation": _at_most(epsilon, aggregated.epsilon),
    }


def sample_threshold(experts: Collection[Target], aggregated: Target) -> float:
    """n₀, from which on the finite-sample condition holds. Infinite when there is none."""
    ratio, gap = progressive_constants(experts)[0] / aggregated.A, exponent_gap(experts, aggregated)
    if gap >= 0 and _at_most(ratio, 1):
        return 1.0
    try:
        return ratio ** (1 / gap) if gap > 0 else math.inf
    except OverflowError:
        return math.inf


def latent_idtd(candidate: Candidate, weight: float) -> float:
    """D(A, B) = C(B) [1 + λ d→(A, B)]."""
    return candidate.capacity * (1 + weight * candidate.discrepancy)


def planning_margins(
    candidates: Mapping[str, Candidate], weight: float, epsilon: float
) -> tuple[str, dict[str, tuple[float, float]]]:
    """Return the offline choice, and each rival's margin with the λ (C_j + C_i*) ε that it must exceed."""
    costs = {name: latent_idtd(candidate, weight) for name, candidate in candidates.items()}
    best = min(costs, key=costs.__getitem__)
    return best, {
        name: (costs[name] - costs[best], weight * (candidate.capacity + candidates[best].capacity) * epsilon)
        for name, candidate in candidates.items()
        if name != best
    }


def choice_is_certain(candidates: Mapping[str, Candidate], weight: float, epsilon: float) -> bool:
    """Tell whether the fidelity proposition shows that the real carrier prefers the offline choice alone."""
    margins = planning_margins(candidates, weight, epsilon)[1].values()
    return not any(_at_most(margin, needed) for margin, needed in margins)


def _at_most(value: float, bound: float) -> bool:
    """Up to rounding, so that 0.1 + 0.2 is at most 0.3."""
    return value <= bound * (1 + 1e-12)
