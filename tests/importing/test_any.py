"""Choosing and renaming classes, whatever the kind of model."""

import json

import pytest
import torch
from torchvision.ops import box_iou

from tests.importing.cases import photo
from tgrd.common.errors import UserError
from tgrd.config.architecture import Architecture
from tgrd.detectors import model_file
from tgrd.detectors.base import Detector, Picture, Spec
from tgrd.detectors.families import build
from tgrd.importing.any import load_any, load_teacher
from tgrd.merging.models.joined import Joined

PICTURES = [Picture(photo(64, 48))]
VEHICLE = {"car": "vehicle", "truck": "vehicle"}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    torch.manual_seed(0)
    architecture = Architecture(backbone="small", norm="group", width=32, head_depth=1, strides=(16, 32))
    spec = Spec(
        family="fcos", classes=("car", "cat", "truck"), architecture=architecture, image_size=(48, 64)
    )
    path = tmp_path_factory.mktemp("stored") / "three.safetensors"
    model_file.save(build(spec), path)
    return path


def rows(model):
    (found,) = model.find(PICTURES, 0.0, 1000)
    columns = found.labels.tolist(), found.scores.tolist(), map(tuple, found.boxes.tolist())
    return {(model.classes[label], score, box) for label, score, box in zip(*columns, strict=True)}


def test_several_classes_may_become_one(stored, tmp_path):
    apart = {(VEHICLE.get(name, name), *rest) for name, *rest in rows(load_teacher(stored))}
    model_file.save(load_teacher(stored, aliases=VEHICLE), tmp_path / "two.safetensors")
    united = load_teacher(tmp_path / "two.safetensors")
    assert united.classes == ("vehicle", "cat")
    assert rows(united) < apart
    assert {row for row in apart if row[0] == "cat"} <= rows(united)
    kept, every = (
        torch.tensor([row[2] for row in of if row[0] == "vehicle"]) for of in (rows(united), apart)
    )
    assert box_iou(kept, kept).triu(1).max() <= 0.7 < box_iou(every, kept).amax(1).min()


def test_only_united_classes_stop_a_detector_from_being_one(stored):
    assert isinstance(load_teacher(stored, aliases=VEHICLE, classes=["cat"]), Detector)
    with pytest.raises(UserError, match=r"2 classes would be called 'vehicle'. A model can teach"):
        load_any(stored, aliases=VEHICLE)
    with pytest.raises(UserError, match="'cat' was chosen twice"):
        load_teacher(stored, classes=["cat", "cat"])


def test_a_merge_is_read_from_its_pt(stored, tmp_path):
    joined = Joined.of([load_teacher(stored)], ["truck", "cat"])
    inside = {"header": json.dumps(model_file.header_of(joined)), "weights": joined.state_dict()}
    torch.save({"model": None, "tgrd": inside}, tmp_path / "merged.pt")
    assert rows(load_teacher(tmp_path / "merged.pt")) == rows(joined)
    with pytest.raises(UserError, match=r"merged\.pt gives only boxes"):
        load_any(tmp_path / "merged.pt")
    torch.save({"tgrd": {"header": "{"}}, tmp_path / "merged.pt")
    with pytest.raises(UserError, match=r"merged\.pt is damaged"):
        load_teacher(tmp_path / "merged.pt")
