"""Files and names of each release must keep working. What is expected was recorded with that release."""

import json
import pkgutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import save_file

from tests.projects.running import read, run_here
from tests.shared_data import ROOT
from tests.stored.weights import drawn_image, drawn_weights, layout_digest
from tgrd.api import load
from tgrd.common.text import load_yaml
from tgrd.config.params import load_params
from tgrd.detectors.base import Spec
from tgrd.detectors.families import build, build_teacher
from tgrd.merging.models.stock_file import write_ultralytics
from tgrd.projects.render import change, dump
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
needs_trained = pytest.mark.skipif(not TRAINED.exists(), reason="needs the earlier releases' trained weights")


def assert_finds(model, image, best, classes=None):
    found = [
        detection
        for detection in model.predict(image, threshold=0.0)
        if classes is None or detection.name in classes
    ]
    found = found[: len(best)]
    assert [detection.name for detection in found] == [name for name, *_ in best]
    for detection, (_, score, *box) in zip(found, best, strict=True):
        assert detection.score == pytest.approx(score, abs=2e-4)
        assert detection.box == pytest.approx(box, abs=0.02)


def assert_finds_of_each_class(model, image, recorded):
    found = model.predict(image, threshold=0.0, max_detections=1000)
    for wanted in recorded:
        best = next(detection for detection in found if detection.name == wanted["name"])
        assert best.score == pytest.approx(wanted["score"], abs=2e-4)
        assert best.box == pytest.approx(wanted["box"], abs=0.02)
        extras = {
            "mask_pixels": None if best.mask is None else int(best.mask.sum()),
            "first_keypoint": best.keypoints and best.keypoints[0],
            "rotated_box": best.rotated_box,
        }
        for kind, value in extras.items():
            assert value == pytest.approx(wanted.get(kind), abs=2 if kind == "mask_pixels" else 0.02)


@pytest.mark.parametrize("name", ["params-1.yaml", "merge-params-2.yaml", "merge-3/params.yaml"])
def test_parameters_of_each_release_open_whole(name):
    file = STORED / name
    assert load_params(file).model_dump(mode="json", exclude_unset=True) == load_yaml(file)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_model_of_format_1_predicts_as_recorded(family, tmp_path):
    recorded, file = read(STORED, "models-1.json")[family], tmp_path / "model.safetensors"
    like = build(Spec.model_validate(recorded["header"]["spec"])).state_dict()
    assert layout_digest(like) == recorded["layout"], "a weight's name or shape has changed"
    save_file(drawn_weights(like), file, {"tgrd": json.dumps(recorded["header"])})
    assert_finds(load(file, "cpu"), drawn_image(), recorded["best"])


@pytest.mark.parametrize("format_", [2, 3])
@pytest.mark.parametrize("name", ["join.safetensors", "graft.safetensors", "graft.pt"])
def test_a_merged_model_predicts_as_recorded(format_, name, tmp_path):
    """A merged.pt holds the header and the weights beside the stock network, and that one's checksums."""
    file = tmp_path / name
    recorded = read(STORED, f"models-{format_}.json")[file.stem]
    model, header = (
        build_teacher(Spec.model_validate(recorded["header"]["spec"])),
        json.dumps(recorded["header"]),
    )
    assert layout_digest(model.state_dict()) == recorded["layout"], "a weight's name or shape has changed"
    model.load_state_dict(weights := drawn_weights(model.state_dict()))
    if file.suffix == ".pt":
        write_ultralytics(model.eval(), file)
        stored = {"header": header, "weights": weights, **recorded["in_checkpoint"]}
        torch.save(torch.load(file, weights_only=False) | {"tgrd": stored}, file)
    else:
        save_file(weights, file, {"tgrd": header})
    assert_finds_of_each_class(load(file, "cpu"), drawn_image(), recorded["best_of_class"])


@needs_trained
@pytest.mark.parametrize("family", FAMILIES)
def test_a_trained_model_of_format_1_predicts_as_recorded(family):
    name = f"{family}.safetensors"
    model, recorded = load(TRAINED / name, "cpu"), read(TRAINED, "expected.json")[name]
    assert list(model.classes) == recorded["classes"]
    assert_finds(model, TRAINED / "image.png", recorded["best"])


@needs_trained
@pytest.mark.parametrize("name", ["join.safetensors", "graft.safetensors", "graft.pt"])
def test_a_trained_model_of_format_2_predicts_as_recorded(name):
    folder = TRAINED.with_name("format2")
    model, recorded = load(folder / name, "cpu"), read(folder, "expected.json")[name]
    assert list(model.classes) == recorded["classes"]
    image, best = TRAINED / "image.png", recorded["best"]
    if name.startswith("join"):  # the last row is the second model's best, which ranks far lower
        *best, last = best
        assert_finds(model, image, [last], classes=last[:1])
    assert_finds(model, image, best)


@needs_trained
@pytest.mark.parametrize("name", ["join.safetensors", "graft.safetensors", "graft.pt"])
def test_a_trained_model_of_format_3_predicts_as_recorded(name):
    folder = TRAINED.with_name("format3")
    model, recorded = load(folder / name, "cpu"), read(folder, "expected.json")[name]
    assert list(model.classes) == recorded["classes"]
    assert_finds_of_each_class(model, TRAINED / "image.png", recorded["best_of_class"])


@needs_trained
@pytest.mark.parametrize("folder", ["format1", "format2", "format3"])
def test_the_trained_models_parameters_open_whole(folder):
    file = TRAINED.with_name(folder) / "params.yaml"
    assert load_params(file).model_dump(mode="json", exclude_unset=True) == load_yaml(file)


def test_parameters_of_format_1_run_every_stage(tmp_path):
    values = load_yaml(STORED / "params-1.yaml")
    smaller = {
        "generate": {"main": {"train": 32, "val": 8, "size": 64, "forms": 3, "colours": 2}},
        "partition": {"shared": 2},
        "model": {"width": 32},
        "train": {"image_size": [64, 64], "batch_size": 4},
        "experts": {"*": {"classes": 1}},
        "idtd": {"fit_images": 8, "eval_images": 8},
    }
    change(values, smaller)
    write_project(tmp_path / "project", dump(values))
    summary = read(run_here(tmp_path / "project"))
    assert list(summary["carriers"]) == ["retinanet", "faster_rcnn"]
    for carrier in summary["carriers"].values():
        assert sorted(carrier["order"].split()) == sorted(carrier["reciprocal"]) == ["t1", "t2", "t3", "t4"]
        assert set(carrier["controls"]) == {"avg_fpn", "joint"} and 0 <= carrier["final"]["AP"] <= 100


@pytest.mark.parametrize("module", NAMES)
def test_promised_names_can_be_imported(module):
    for name in NAMES[module].split():
        assert pkgutil.resolve_name(f"tgrd.{module}:{name}") is not None
