import csv
import io
import json
import re
from contextlib import chdir
from html import unescape
from pathlib import Path

import matplotlib
import pytest

from tests.reporting.projects import AWKWARD, run_report, write_inputs

SMALL = {
    "experts": {"a": ["x", "y"], "b": ["x", "z"]},
    "shared": ["x"],
    "carriers": {"c": (["x"], ["b", "a"])},
}


def words(page):
    return unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", page.decode(), flags=re.S))


def rows(data):
    return list(csv.reader(io.StringIO(data.decode())))[1:]


@pytest.fixture(autouse=True)
def in_a_project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_papers_shape_with_images_that_do_not_compress(tmp_path):
    shared = AWKWARD + [f"shared {index}" for index in range(35)]
    experts = {f"t{k}": shared + [f"own {k} {index}" for index in range(10)] for k in range(4)}
    write_inputs(
        experts, shared, {"c": (shared, list(experts)), "d": (shared, list(experts)[::-1])}, samples=6
    )
    files = run_report(published=True, title="<b>mine")
    tables = {f"tables/table{n}{end}" for n in "123" for end in (".md", ".tex", ".csv", "_paper.csv")}
    figures = {f"figures/{name}.png" for name in ("idtd", "ap_by_step", "detections")}
    tables |= {
        f"losses/{kind}.csv" for kind in ("experts", "carriers", "progressive", "controls", "reciprocal")
    }
    assert set(files) == tables | figures | {"tables/per_class.csv", "metrics/summary.json", "index.html"}
    assert all(len(data) < 400_000 and str(tmp_path).encode() not in data for data in files.values())
    page = files["index.html"]
    assert all(name in words(page) for name in [*AWKWARD, "<b>mine"])
    assert not re.search(rb'<script|(src|href)="(?!data:|#)', page)
    assert b"The paper's Table 2" in files["tables/table2.md"]
    assert words(page).count("Not measured here") == 3


def test_the_bytes_depend_only_on_the_inputs(tmp_path):
    write_inputs(**SMALL)
    first = run_report()
    (tmp_path / "elsewhere").mkdir()
    with chdir(tmp_path / "elsewhere"), matplotlib.rc_context({"font.family": "serif"}):
        write_inputs(**SMALL)
        assert run_report() == first
    assert "paper" not in words(first["index.html"])


def test_a_loss_is_said_first_and_every_figure_is_in_its_place():
    levels = {"experts/a": 60, "experts/b": 50, "carriers/step0/c": 30, "carriers/step1/c": 35}
    levels |= {"carriers/step2/c": 40.004, "controls/c/avg_fpn": 41, "controls/c/joint": 45}
    levels |= {"reciprocal/c/a": 58, "reciprocal/c/b": 51}
    write_inputs(**SMALL, level=levels.get)
    row = {
        "step": 1,
        "anchor": "c",
        "offline": {"a": 1, "b": 1.25},
        "actual": {"a": 1.5, "b": 1.4},
        "chosen": "b",
    }
    Path("reports/fidelity.json").write_text(json.dumps({"c": [row]}))
    Path("reports/plan.json").write_text('{"c": ["a", "b"]}')
    files = run_report()
    text = " ".join(words(files["index.html"]).split())
    assert text.index("TGRD lost to every control, by 1.0 to 5.0 AP.") < text.index("Table 1")
    assert "largest loss of an expert on its own classes was 2.0 AP" in text
    assert "1 c a 0.2500 b 0.1000 0.5000 no b" in text
    assert "S0 → b → a" in text and "offline plan, which was a → b" in text
    carrier = json.loads(files["metrics/summary.json"])["carriers"]["c"]
    assert carrier["order"] == "b a"
    assert carrier["final"] == {"AP": 40, "steps": 300, "delta_base": 10}
    assert carrier["controls"]["joint"].items() >= {"AP": 45, "steps": 1200, "gain": -5}.items()
    assert carrier["reciprocal"]["a"] == {"AP": 58, "AP_new": 58, "delta_own": -2, "delta_specific": -2}
    assert [row[1:] for row in rows(files["tables/table2.csv"])] == [
        ["S0", "30.00", "30.00", "", "", "0"],
        ["S1 [b]", "35.00", "35.00", "35.00", "", "100"],
        ["S2 [a]", "40.00", "40.00", "40.00", "40.00", "300"],
        ["Avg-FPN KD", "41.00", "41.00", "41.00", "41.00", "1200"],
        ["Joint training", "45.00", "45.00", "45.00", "45.00", "1200"],
    ]


def test_a_merge_with_no_labels_never_says_ap():
    """Nothing shared, overlapping experts, and a carrier that starts as an imported expert."""
    experts = {"a": ["x", "y"], "b": ["y", "z"]}
    write_inputs(experts, [], {"c": (experts["a"], ["a", "b"])}, controls=["joint"], reference="agreement")
    Path("reports/curves/experts/a.csv").write_text("step,lr,total\n")
    files = run_report()
    texts = [data.decode() for name, data in files.items() if name.startswith(("tables", "metrics"))]
    assert not any(re.search(r"\bAP", text) for text in [*texts, words(files["index.html"])])
    assert "agreement_new" in json.loads(files["metrics/summary.json"])["carriers"]["c"]["reciprocal"]["b"]
    assert [row[4] for row in rows(files["tables/table2.csv"])] == [""] * 4  # step 1 added no class


def test_what_is_undefined_is_left_out():
    write_inputs({"a": ["x"]}, [], {"c": (["x"], ["a"])}, controls=[], samples=0)
    Path("reports/fidelity.json").write_text("{}")
    for curve in Path("reports/curves").rglob("*.csv"):
        curve.write_text("step,lr,total\n")
    for file in Path("reports/evaluation").iterdir():
        group = json.loads(file.read_text())
        for model in group["models"].values():
            model["metrics"] = {"per_class": {}}
        file.write_text(json.dumps(group))
    files = run_report()
    carriers = {"c": {"order": "a", "final": {"steps": 100}}}
    assert json.loads(files["metrics/summary.json"]) == {
        "split": "val",
        "reference": "labels",
        "carriers": carriers,
    }
    assert "No verdict" in words(files["index.html"])
    assert not re.search(r"\b(nan|None)\b", words(files["index.html"]))
