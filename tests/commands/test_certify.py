import json

import pytest

from tgrd.cli import main

CONSTANTS = """
n: 1e4
C_S: 2
experts:
  t1: {A: 1, alpha: 0.75, epsilon: 0.1}
  t2: {A: 2, alpha: 1, epsilon: 0.2}
aggregated: {A: 1, alpha: 0.5, epsilon: 0.3}
fidelity:
  lambda: 0.5
  epsilon: 0.1
  candidates:
    t1: {capacity: 2, discrepancy: 1}
    t2: {capacity: 1, discrepancy: 2}
"""


@pytest.fixture
def certify(tmp_path, capsys):
    def run(text, *options):
        (tmp_path / "constants.yaml").write_text(text)
        return main(["certify", str(tmp_path / "constants.yaml"), *options]), *capsys.readouterr()

    return run


def test_figures_worked_by_hand(certify):
    result = json.loads(certify(CONSTANTS, "--json")[1])
    assert result["B_prog"] == pytest.approx(2 * 2 * 2 / 1000 + 0.3)
    assert result["B_agg"] == pytest.approx(2 / 100 + 0.3)
    assert result["sample_threshold"] == 4**4
    assert result["conditional"] and result["theorem_applies"]
    margins = {"t1": {"margin": 1, "needed": pytest.approx(0.15)}}
    assert result["fidelity"] == {"choice": "t2", "margins": margins, "certain": True}
    text = certify(CONSTANTS)[1]
    assert text.startswith("Conditional") and "Theorem 1 applies" in text and "must choose the same" in text


def test_constants_that_contradict_a2(certify):
    text = certify(CONSTANTS.replace("alpha: 0.5", "alpha: 0.9"))[1]
    assert "fails  alpha_prog >= alpha_agg" in text
    assert "does not apply" in text and "no sample threshold" in text


@pytest.mark.parametrize(
    ("text", "key"),
    [
        (CONSTANTS.replace("0.75", "0.25"), "experts.t1.alpha"),
        (CONSTANTS.replace("C_S", "CS"), "CS"),
        ("", "aggregated"),
        ("[1]", "the top level"),
    ],
)
def test_a_mistake_names_its_key(certify, text, key):
    code, out, error = certify(text)
    assert (code, out) == (1, "")
    assert "constants.yaml" in error and f"{key}:" in error
