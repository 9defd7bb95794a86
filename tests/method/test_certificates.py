import itertools
import math

import numpy as np
import pytest

from tgrd.method.certificates import (
    Candidate,
    Target,
    aggregated_certificate,
    choice_is_certain,
    planning_margins,
    progressive_certificate,
    sample_threshold,
    theorem_conditions,
)


def societies(count=2000):
    random = np.random.default_rng(0)

    def target(scale):
        constant, epsilon = scale * random.uniform(0.1, 2), scale * random.uniform(0, 1e-3)
        return Target(A=constant, alpha=random.uniform(0.5, 1), epsilon=epsilon)

    for _ in range(count):
        experts = [target(1) for _ in range(random.integers(1, 5))]
        yield experts, target(3), random.uniform(0.1, 10), 10 ** random.uniform(0, 6)


def test_theorem_1():
    applied = reversed_ = 0
    for experts, aggregated, complexity, n in societies():
        progressive = progressive_certificate(experts, complexity, n)
        ordered = progressive <= aggregated_certificate(aggregated, complexity, n)
        if all(theorem_conditions(experts, aggregated, n).values()):
            applied += 1
            assert ordered
        reversed_ += not ordered
    assert applied > 200 and reversed_ > 200


def test_the_progressive_certificate_bounds_the_sum_of_the_targets_own():
    for experts, _, complexity, n in societies(300):
        own = sum(expert.A * complexity / n**expert.alpha + expert.epsilon for expert in experts)
        assert own <= progressive_certificate(experts, complexity, n) * (1 + 1e-12)


def test_the_threshold_is_where_the_finite_sample_condition_starts_to_hold():
    crossed = 0
    for experts, aggregated, _, _ in societies(1000):
        threshold = sample_threshold(experts, aggregated)
        if math.isfinite(threshold):
            for n in (threshold, 10 * threshold):
                assert theorem_conditions(experts, aggregated, n)["finite_sample"]
        if 1.01 < threshold < math.inf:
            crossed += 1
            assert not theorem_conditions(experts, aggregated, threshold / 1.01)["finite_sample"]
    assert crossed > 50


@pytest.mark.parametrize(
    ("constant", "alpha", "expected"),
    [(1, 0.5, 16), (2, 0.75, 1), (1, 0.75, math.inf), (1, 0.7499999, math.inf), (9, 0.8, math.inf)],
)
def test_thresholds_worked_by_hand(constant, alpha, expected):
    experts = [Target(A=1, alpha=0.75, epsilon=0), Target(A=0.5, alpha=1, epsilon=0)]
    assert sample_threshold(experts, Target(A=constant, alpha=alpha, epsilon=0)) == expected


def test_the_offline_choice_is_certain_exactly_when_no_allowed_drift_changes_it():
    random = np.random.default_rng(1)
    outcomes = []
    for _ in range(500):
        count, weight, epsilon = random.integers(1, 5), random.uniform(0, 2), random.uniform(0, 0.5)
        capacity, discrepancy = random.uniform(0.5, 2, count), random.uniform(0.5, 2, count)
        row = {str(i): Candidate(capacity=capacity[i], discrepancy=discrepancy[i]) for i in range(count)}
        corners = epsilon * np.array(
            list(itertools.product([-1, 1], repeat=count))
        )  # costs are linear in drift
        real_choices = set((capacity * (1 + weight * (discrepancy + corners))).argmin(axis=1))
        outcomes.append(choice_is_certain(row, weight, epsilon))
        assert outcomes[-1] == (real_choices == {int(planning_margins(row, weight, epsilon)[0])})
    assert 100 < sum(outcomes) < 400


def test_a_tie_is_never_certain():
    twin = Candidate(capacity=1, discrepancy=1)
    assert not choice_is_certain({"a": twin, "b": twin}, weight=1, epsilon=0)
