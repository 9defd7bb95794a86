import copy
import re
from pathlib import Path

import pytest

from tests.detectors.batches import small_detector
from tests.importing.cases import lively_detector, photo
from tests.merging.made_up import lively
from tgrd.api import load
from tgrd.cli import main
from tgrd.detectors.model_file import save
from tgrd.exporting import to_onnx
from tgrd.exporting.to_onnx import write_onnx
from tgrd.merging.models.joined import Joined


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for family in ("fcos", "gfl"):
        save(small_detector(family), Path(f"models/{family}.safetensors"))


def test_the_default_file_is_in_this_folder_and_is_replaced_only_when_named(capsys):
    command = ["export", "models/gfl.safetensors", "--format", "onnx"]
    assert main(command) == 0
    assert capsys.readouterr().out == "gfl.onnx\n"
    Path("gfl.onnx").write_text("mine")
    assert main(command) == 1
    assert Path("gfl.onnx").read_text() == "mine"
    assert main([*command, "--out", "gfl.onnx"]) == 0
    assert Path("gfl.onnx").stat().st_size > 100_000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("gfl.safetensors --format torchvision", "no gfl detector. Use --format onnx"),
        ("fcos.safetensors --format torchvision", "backbone: small, width: 32"),
        ("fcos.safetensors --format ultralytics", "only YOLO models"),
        ("fcos.safetensors --format onnx --out models/../models/fcos.safetensors", "is an input"),
        ("fcos.safetensors --format onnx --out models", "is a folder"),
        ("fcos.safetensors --format onnx --max-detections 0", "Give 1 or more"),
        ("fcos.safetensors --format ultralytics --max-detections 5", "Give max_det"),
        ("fcos.safetensors --format onnx --images models", "holds no image"),
        ("absent.pt --format onnx", "does not exist"),
    ],
)
def test_a_refusal_gives_the_cure_and_writes_nothing(arguments, message, capsys):
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    assert main(["export", *f"models/{arguments}".split()]) == 1
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before


@pytest.fixture
def export(capsys):
    """Exports a model that finds many things, checks it on one photo, and returns what was said."""
    photo(160, 96).save("photo.png")

    def run(model, *options):
        save(model, Path("lively.safetensors"))
        assert main(["export", "lively.safetensors", "--images", "photo.png", *options]) == 0
        return capsys.readouterr().err

    return run


def test_the_written_file_is_run_and_its_limit_is_set_and_said(export, capsys):
    said = export(lively_detector("fcos"), "--format", "onnx", "--max-detections", "5")
    assert len(load("lively.onnx").predict("photo.png", 0.05)) == 5
    assert "export it again with --max-detections" in capsys.readouterr().err
    assert re.search(
        r"run in onnxruntime. On 1 image, it gives the same [1-5] detections? as the model", said
    )
    assert re.search(r"warning: lively.onnx gives at most 5 detections an image, which left out \d+", said)


def test_a_file_that_differs_from_its_model_is_reported(export, monkeypatch):
    def write_another(model, *arguments):
        other = copy.deepcopy(model)
        other.rename({"red": "blé", "blé": "red"})
        write_onnx(other, *arguments)

    monkeypatch.setattr(to_onnx, "write_onnx", write_another)
    said = export(lively_detector("fcos"), "--format", "onnx")
    assert "warning: in onnxruntime, lively.onnx DIFFERS from the model for red, blé." in said


def test_a_model_that_finds_nothing_is_not_said_to_agree(export):
    detector = lively_detector("faster_rcnn")
    detector.roi_heads["box_predictor"].cls_score.bias.data[0] = 100
    said = export(detector, "--format", "onnx")
    assert "NOT COMPARED for red" in said and "--images" in said and "the same" not in said


def test_a_file_for_ultralytics_is_run_and_its_one_size_is_said(export):
    models = [lively("yolo", "ab"), lively("yolo", "cd", (64, 64))]
    said = export(Joined.of(models, "abcd"), "--format", "ultralytics")
    assert "the detections of c, d are made at 96 px, and not at their model's 64 px" in said
    assert re.search(r"lively.pt gives \w+ of them unchanged, alters \w+, misses \w+, and adds", said)
    assert said.endswith("\n  tgrd export lively.safetensors --format onnx\n")
