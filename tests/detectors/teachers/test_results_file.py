"""A results file in place of the model that wrote it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.detectors.teachers.shared import through_a_model_file
from tests.importing.cases import NAMES, draw_dataset, lively_detector, photo
from tgrd.api import Model, load
from tgrd.cli import main
from tgrd.common.errors import UserError
from tgrd.config.params import Runtime
from tgrd.detectors.inference import detect
from tgrd.detectors.model_file import save
from tgrd.importing.any import load_teacher
from tgrd.readers.source import read_source, with_validation
from tgrd.runtime.processes import single_world

ENTRY = {"file_name": "1.png", "category_name": "cat", "bbox": [1, 2, 3, 4], "score": 0.5}


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("classes", [NAMES, (NAMES[2], NAMES[0])])
def test_it_gives_the_detections_of_the_model_that_wrote_it(classes, tmp_path):
    draw_dataset(Path("data"), count=5)
    for index in range(5):
        Path(f"data/images/{index}.png").unlink()
        photo(400 + 48 * index, 240, index).save(f"data/images/{index}.jpg")  # labelling decodes it reduced
    save(lively_detector("gfl"), Path("model.safetensors"))
    assert main(["predict", "model.safetensors", "data", "--image-size", "128", "--classes", *classes]) == 0
    stored = through_a_model_file(load_teacher("predictions/results.json"), tmp_path)
    shutil.rmtree("predictions")
    data, _ = with_validation(read_source(Path("data").rename("moved")), 0.2, 0)
    model = load_teacher("model.safetensors", classes=classes, image_size=(128, 128))
    ours, theirs = (detect(teacher, data, single_world(Runtime(device="cpu"))) for teacher in (stored, model))
    assert ours.classes == theirs.classes == classes and len(theirs.scores) > 30
    for column, tolerance in (("images", 0), ("labels", 0), ("scores", 1e-5), ("boxes", 2e-3)):
        np.testing.assert_allclose(getattr(ours, column), getattr(theirs, column), atol=tolerance)


def matches(names, images, others=()):
    """For each image, the name that it is given. Every file differs from the rest."""
    for seed, image in enumerate([*images, *others]):
        Path(image).parent.mkdir(parents=True, exist_ok=True)
        photo(16, 16, seed).save(image)
    Path("r.json").write_text(
        json.dumps([ENTRY | {"file_name": name, "category_name": name} for name in names])
    )
    model = load("r.json", "cpu")
    model.teacher.expect(list(map(Path, images)))
    return [next((found.name for found in model.predict(image)), None) for image in images]


def test_names_are_matched_from_any_machine():
    names = ["C:\\old\\train\\1.png", "/content/val/1.png", "../x/../e\u0301.png", "./2.png"]
    assert matches(names, ["new/train/1.png", "new/val/1.png", "new/é.png", "new/2.png"]) == names


def test_an_image_does_not_take_its_namesakes_boxes(capsys):
    names = ["/old/train/images/1.png", "2.png"]
    assert matches(names, ["val/images/1.png", "train/images/1.png"]) == [None, names[0]]
    assert "nothing for 1 of 2 images" in capsys.readouterr().err
    assert matches(names, ["val/images/1.png", "2.png"], others=["train/images/1.png"]) == [None, "2.png"]


def test_a_copy_of_an_image_is_that_image():
    assert matches(["a/1.png"], ["a/1.png"]) == ["a/1.png"]
    shutil.copytree("a", "b")
    assert [found.box for found in load("r.json").predict("b/1.png")] == [(1, 2, 4, 6)]


@pytest.mark.parametrize(
    ("names", "images", "message"),
    [
        (["1.png"], ["a/1.png", "b/1.png"], r"ambiguous: 1\.png fits both"),
        (["x/1.png", "y/1.png"], ["a/1.png"], r"ambiguous: x/1\.png and y/1\.png both fit"),
        (["1.png"], ["a/2.png", "a/11.png"], "covers none of these 2 images"),
    ],
)
def test_doubtful_names_are_errors(names, images, message):
    with pytest.raises(UserError, match=message):
        matches(names, images)


def test_coverage_is_checked_for_chosen_classes_too():
    Path("r.json").write_text(json.dumps([ENTRY, ENTRY | {"category_name": "dog"}]))
    with pytest.raises(UserError, match="covers none"):
        load_teacher("r.json", classes=["dog"]).expect([Path("2.png")])


def test_an_image_without_a_path_or_of_another_size_is_refused():
    Path("r.json").write_text(json.dumps([ENTRY | {"bbox": [300, 2, 3, 4]}]))
    model = Model(load_teacher("r.json"), torch.device("cpu"))
    photo(16, 16).save("1.png")
    with pytest.raises(UserError, match="only by name"):
        model.predict(photo(16, 16))
    with pytest.raises(UserError, match=r"a box outside 1\.png"):
        model.predict("1.png")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ([], "holds no detection"),
        ({"images": [], "annotations": []}, "labels go in --data"),
        ([{"image_id": 1, "category_id": 1, "bbox": [1, 2, 3, 4], "score": 1}], "1 has no 'file_name'"),
        ([ENTRY, ENTRY | {"score": 50}], "detection 2 has the score 50"),
        ([ENTRY | {"bbox": [1, 2, -3, 4]}], "no negative size"),
        ([ENTRY | {"category_name": 3}], "needs text"),
        ([7], "is malformed"),
    ],
)
def test_a_faulty_file_is_explained(content, message):
    Path("r.json").write_text(json.dumps(content))
    with pytest.raises(UserError, match=message):
        load_teacher("r.json")
