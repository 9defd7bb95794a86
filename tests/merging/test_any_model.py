"""Joining models that give only boxes, with or without a detector among them."""

import json

import pytest

from tests.detectors.teachers.test_onnx import IMAGE, LAYOUTS, write
from tests.exporting.test_foreign import yolov5
from tests.merging.made_up import lively, merge_project_of, photos, rows_of, run_until, saved
from tgrd.common.errors import UserError
from tgrd.common.text import load_yaml
from tgrd.importing.any import load_teacher


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    yolov5(folder), photos(folder / "photos", count=4)
    write(folder / "graph.onnx", LAYOUTS["plain"][0], LAYOUTS["plain"][1] | {"names": "['cat', 'dog']"})
    saved(lively("yolov8n", ["a", "b"]), folder / "yolo.safetensors")
    return folder


@pytest.mark.parametrize(
    ("names", "has_data"),
    [
        (("v5.pt", "graph.onnx"), False),
        (("graph.onnx", "yolo.safetensors"), False),
        (("v5.pt", "graph.onnx"), True),
    ],
)
def test_each_model_keeps_its_boxes(files, tmp_path, names, has_data):
    options = {"data": [files / "photos"], "method": "join"} if has_data else {}
    project = merge_project_of(tmp_path / "out", [files / name for name in names], **options)
    last = "check" if has_data else "join"
    run_until(project, last)
    merged, result = (
        load_teacher(project / "merged.safetensors"),
        json.loads((project / "merge.json").read_text()),
    )
    models = [load_teacher(files / name) for name in names]
    for model in models:
        assert sorted(rows_of(merged, IMAGE, model.classes)) == sorted(rows_of(model, IMAGE)) != []
    assert result["method"] == "join" and result["compute"] > 0
    assert "merged.pt" not in load_yaml(project / "dvc.yaml")["stages"][last]["outs"]
    assert "no merged.pt" in (project / "reports/merge_plan.txt").read_text()


def test_with_images_and_nothing_to_train_the_error_names_the_join(files, tmp_path):
    with pytest.raises(UserError, match=r"Add --student.*--method join"):
        merge_project_of(tmp_path / "out", [files / "v5.pt", files / "graph.onnx"], [files / "photos"])
