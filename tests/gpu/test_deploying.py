"""Predicting and exporting on a machine with each kind of make-believe GPU."""

import json

import numpy as np
import onnxruntime
import pytest
import torch
from torchvision.ops import box_iou

from tests.gpu.make_believe import make_believe
from tests.importing.cases import photo
from tests.merging.made_up import lively, saved
from tgrd import api
from tgrd.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("gpu")]
IMAGE = photo(96, 72)
FAMILIES = ("retinanet", "fcos", "faster_rcnn", "gfl", "yolo", "yolo26n")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    for family in FAMILIES:
        saved(lively(family, [f"{family} {number}" for number in "12"]), folder / f"{family}.safetensors")
    api.merge([folder / "yolo.safetensors", folder / "fcos.safetensors"], out=folder / "join", device="cpu")
    (folder / "join/merged.safetensors").rename(folder / "joined.safetensors")
    IMAGE.save(folder / "photo.png")
    return folder


def assert_finds_the_cpus_best(model, boxes, scores):
    """TF32 moves scores a little, so their order may change."""
    wanted = api.load(model, "cpu").predict(IMAGE, 0.05, 5)
    overlaps = box_iou(torch.tensor([found.box for found in wanted]), torch.tensor(boxes).float())
    gaps = (torch.tensor([[found.score] for found in wanted]) - torch.tensor(scores)).abs()
    assert len(wanted) == 5 and ((overlaps > 0.9) & (gaps < 0.02)).any(dim=1).all()


@pytest.mark.parametrize("name", [*FAMILIES, "joined"])
def test_the_command_predicts_the_cpus_boxes_on_the_gpu(gpu, name, files, tmp_path):
    model = files / f"{name}.safetensors"
    with make_believe(gpu) as machine:
        command = ["predict", model, files / "photo.png", "--out", tmp_path / "out", "--threshold", 0.05]
        assert main(list(map(str, command))) == 0
    rows = json.loads((tmp_path / "out/results.json").read_text())
    boxes = [[x, y, x + width, y + height] for x, y, width, height in (row["bbox"] for row in rows)]
    assert machine.calls["conv2d"]
    assert_finds_the_cpus_best(model, boxes, [row["score"] for row in rows])


def test_an_onnx_export_made_beside_a_gpu_gives_the_cpus_boxes(gpu, files, tmp_path):
    model = files / "joined.safetensors"
    with make_believe(gpu):
        assert main(["export", str(model), "--format", "onnx", "--out", str(tmp_path / "model.onnx")]) == 0
    boxes, scores, _ = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(
        None, {"image": np.asarray(IMAGE)}
    )
    assert_finds_the_cpus_best(model, boxes, scores)


def test_an_ultralytics_export_made_beside_a_gpu_opens_without_one(gpu, files, tmp_path):
    model = files / "yolo.safetensors"
    with make_believe(gpu):
        assert (
            main(["export", str(model), "--format", "ultralytics", "--out", str(tmp_path / "model.pt")]) == 0
        )
    found = api.load(tmp_path / "model.pt", "cpu").predict(IMAGE, 0.05)
    assert_finds_the_cpus_best(model, [each.box for each in found], [each.score for each in found])
