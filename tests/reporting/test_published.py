"""From the paper's tables, the report's code must give the figures that the paper's text states."""

import pytest

from tgrd.reporting.published import published, published_tables
from tgrd.reporting.summary import summarise

SUMMARY = summarise(published())


@pytest.mark.parametrize(
    ("carrier", "order", "final", "increments", "base_since_s0", "base_over_control"),
    [
        ("retinanet", "t1 t4 t3 t2", 32.8, {"min": 1.5, "max": 6.5, "mean": 3.6}, 39.5 - 37.3, 39.5 - 37.9),
        ("faster_rcnn", "t3 t1 t4 t2", 33.2, {"min": 2.6, "max": 10.2, "mean": 5.9}, -0.9, -0.5),
    ],
)
def test_figures_derived_from_table_2(carrier, order, final, increments, base_since_s0, base_over_control):
    figures = SUMMARY["carriers"][carrier]
    control = figures["controls"]["avg_fpn"]
    assert (figures["order"], figures["final"]["AP"]) == (order, final)
    assert control["gain"] == pytest.approx(2.6)
    assert control["gain_increments"] == pytest.approx(increments, abs=0.03)
    assert figures["final"]["delta_base"] == pytest.approx(base_since_s0)
    assert control["gain_base"] == pytest.approx(base_over_control)


def test_figures_derived_from_table_3():
    ranges = SUMMARY["reciprocal"]
    assert ranges["AP_new"] == pytest.approx({"min": 20.8, "max": 28.4})
    assert ranges["AP"] == pytest.approx({"min": 31.2, "max": 35.0})
    assert ranges["delta_own"] == pytest.approx({"min": -0.8, "max": 0.4, "mean_abs": 0.28}, abs=0.0051)
    assert ranges["delta_specific"] == pytest.approx({"min": -1.1, "max": 1.3, "mean_abs": 0.58}, abs=0.0051)


def test_the_tables_print_the_papers_rows():
    first, second, third = (table.markdown() for table in published_tables())
    assert "| S0: Faster R-CNN | 0.5148 | 1.1658 | 0.2318 | 0.5473 | S0 → t3 → t1 → t4 → t2 |" in first
    assert "| S2 \\[t4\\] | 35.1 | 40.5 | 22.6 | 26.4 | – | – |" in second
    assert "| Avg-FPN KD | 30.6 | 39.6 | 36.5 | 13.5 | 15.3 | 20.9 |" in second
    assert "| t2 | 40.0 | 39.2 | −0.8 | 31.7 | 30.6 | −1.1 | 25.6 | 34.1 |" in third
    assert "| t1 | 35.5 | 35.5 | 0.0 | 22.5 | 22.4 | −0.1 | 24.2 | 31.2 |" in third
