from pathlib import Path

import pytest

from tests.detectors.batches import small_detector
from tgrd.cli import main
from tgrd.detectors.model_file import save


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
        ("absent.pt --format onnx", "does not exist"),
    ],
)
def test_a_refusal_gives_the_cure_and_writes_nothing(arguments, message, capsys):
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    assert main(["export", *f"models/{arguments}".split()]) == 1
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before
