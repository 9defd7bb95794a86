import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tgrd.config.method import Afd, Progressive
from tgrd.config.training import Train
from tgrd.method.turns import turns
from tgrd.training.schedule import Schedule

COSINE = Train(schedule="cosine", warmup_steps=0)


def shares(kind, decay):
    parts = turns(Schedule(COSINE, 4000), 4, Progressive(steps=(), turns=kind, afd=Afd(decay=decay)))
    done = np.arange(4000) / 4000
    worth = (1 + np.cos(np.pi * done)) * (1 - done if decay == "linear" else 1)
    return [100 * worth[part.before : part.before + part.steps].sum() / worth.sum() for part in parts]


def test_equal_steps_leave_the_last_expert_next_to_nothing():
    x = np.linspace(0, 1, 5)
    integral = x - x**2 / 2 + (1 - x) * np.sin(np.pi * x) / np.pi + (1 - np.cos(np.pi * x)) / np.pi**2
    assert shares("equal_steps", "linear") == pytest.approx(100 * np.diff(integral) / integral[-1], abs=0.05)


@pytest.mark.parametrize("decay", ["none", "linear"])
def test_equal_shares_are_equal(decay):
    assert shares("equal_shares", decay) == pytest.approx([25] * 4, abs=0.1)


@settings(derandomize=True, deadline=None)
@given(
    st.integers(1, 60),
    st.integers(1, 7),
    st.integers(0, 80),
    st.sampled_from(["equal_steps", "equal_shares"]),
)
def test_turns_cover_the_schedule_once_and_none_is_empty(steps, experts, warmup, kind):
    whole = Schedule(Train(warmup_steps=warmup), steps)
    parts, total = turns(whole, experts, Progressive(steps=(), turns=kind)), max(steps, experts)
    assert [part.before + step for part in parts for step in range(part.steps)] == list(range(total))
    assert len(parts) == experts
    assert all(part.steps and part.before + part.steps + part.after == total for part in parts)
