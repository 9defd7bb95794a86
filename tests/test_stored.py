"""Files and names of the first release must keep working. What is expected was recorded with that release."""

import json
import pkgutil
from pathlib import Path

import pytest
from safetensors.torch import save_file

from tests.projects.running import read, run_here
from tests.shared_data import ROOT
from tests.stored.weights import drawn_image, drawn_weights, layout_digest
from tgrd.api import load
from tgrd.common.text import load_yaml
from tgrd.config.params import load_params
from tgrd.detectors.base import Spec
from tgrd.detectors.families import build
from tgrd.projects.scaffold import write_project

STORED = Path(__file__).parent / "stored"
TRAINED = ROOT.parent / "shared/stored/format1"
FAMILIES = ("retinanet", "fcos", "faster_rcnn", "gfl", "yolo")
NAMES = {
    "api": "Detection Model Model.classes Model.predict UserError load",
    "common.text": "MAX_DEPTH MAX_JSON_BYTES MAX_TEXT_BYTES MAX_YAML_BYTES MAX_YAML_VALUES "
    "load_json load_yaml read_text",
    "detectors.base": "Detector Features History Logits Loss Prediction Spec",
    "detectors.dense": "DENSE_STRIDES DenseDetector LEVEL_CANDIDATES Positives",
    "method.alignment": "Adaptors alignment_loss centre matched_strides resample standardise",
    "method.idtd": "fit_by_gradient fit_in_closed_form held_out_residuals",
    "method.planner": "greedy",
    "method.progressive": "FeatureDistillation",
    "method.reciprocal": "ReciprocalTransfer._cross_head ReciprocalTransfer.distil sigmoid_kd softmax_kd",
    "method.vocabulary": "extend",
}
needs_trained = pytest.mark.skipif(not TRAINED.exists(), reason="the optional stored files are not here")


def assert_finds(model, image, best, classes=None):
    found = [one for one in model.predict(image, threshold=0.0) if classes is None or one.name in classes]
    found = found[: len(best)]
    assert [one.name for one in found] == [name for name, *_ in best]
    for one, (_, score, *box) in zip(found, best, strict=True):
        assert one.score == pytest.approx(score, abs=2e-4)
        assert one.box == pytest.approx(box, abs=0.02)


def test_parameters_of_format_1_open_whole():
    file = STORED / "params-1.yaml"
    assert load_params(file).model_dump(mode="json", exclude_unset=True) == load_yaml(file)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_model_of_format_1_predicts_as_recorded(family, tmp_path):
    recorded, file = read(STORED, "models-1.json")[family], tmp_path / "model.safetensors"
    like = build(Spec.model_validate(recorded["header"]["spec"])).state_dict()
    assert layout_digest(like) == recorded["layout"], "a weight's name or shape has changed"
    save_file(drawn_weights(like), file, {"tgrd": json.dumps(recorded["header"])})
    assert_finds(load(file, "cpu"), drawn_image(), recorded["best"])


@needs_trained
@pytest.mark.parametrize("family", FAMILIES)
def test_a_trained_model_of_format_1_predicts_as_recorded(family):
    name = f"{family}.safetensors"
    model, recorded = load(TRAINED / name, "cpu"), read(TRAINED, "expected.json")[name]
    assert list(model.classes) == recorded["classes"]
    assert_finds(model, TRAINED / "image.png", recorded["best"])


@needs_trained
@pytest.mark.parametrize("name", ["join.safetensors", "graft.safetensors", "graft.pt"])
def test_a_merged_model_of_format_2_predicts_as_recorded(name):
    folder = TRAINED.with_name("format2")
    model, recorded = load(folder / name, "cpu"), read(folder, "expected.json")[name]
    assert list(model.classes) == recorded["classes"]
    image, best = TRAINED / "image.png", recorded["best"]
    if name.startswith("join"):  # the last row is the second model's best, which ranks far lower
        *best, last = best
        assert_finds(model, image, [last], classes=last[:1])
    assert_finds(model, image, best)


@needs_trained
def test_parameters_of_format_2_open_whole():
    file = TRAINED.with_name("format2") / "params.yaml"
    assert load_params(file).model_dump(mode="json", exclude_unset=True) == load_yaml(file)


@needs_trained
def test_parameters_of_format_1_run_every_stage(tmp_path):
    write_project(tmp_path / "project", (TRAINED / "params.yaml").read_text(encoding="utf-8"))
    summary = read(run_here(tmp_path / "project"))
    assert list(summary["carriers"]) == ["retinanet", "faster_rcnn"]
    for carrier in summary["carriers"].values():
        assert sorted(carrier["order"].split()) == sorted(carrier["reciprocal"]) == ["t1", "t2", "t3", "t4"]
        assert set(carrier["controls"]) == {"avg_fpn", "joint"} and 0 <= carrier["final"]["AP"] <= 100


@pytest.mark.parametrize("module", NAMES)
def test_promised_names_can_be_imported(module):
    for name in NAMES[module].split():
        assert pkgutil.resolve_name(f"tgrd.{module}:{name}") is not None
