import numpy as np
import pytest

from tgrd.reporting.seeds import critical_t, paired


@pytest.mark.parametrize(
    ("freedom", "tabled"), [(1, 12.706), (2, 4.303), (3, 3.182), (4, 2.776), (9, 2.262), (120, 1.980)]
)
def test_critical_t_matches_the_usual_table(freedom, tabled):
    assert critical_t(freedom) == pytest.approx(tabled, abs=5e-4)


def test_pure_noise_is_called_a_difference_one_time_in_twenty():
    trials = np.random.default_rng(0).normal(size=(2000, 2, 3)).tolist()
    verdicts = [paired(dict(enumerate(a)), dict(enumerate(b)))["verdict"] for a, b in trials]
    assert verdicts.count("within noise") / len(trials) == pytest.approx(0.95, abs=0.015)
