import json

import pytest
import safetensors.torch
import torch

from tests.detectors.batches import small_detector, small_spec
from tgrd.common.errors import UserError
from tgrd.detectors.model_file import header_of, load, save
from tgrd.merging.models.joined import Joined


def write(path, **changes):
    header = {"format": 1, "spec": small_spec("fcos").model_dump(), "history": {}} | changes
    safetensors.torch.save_file({"x": torch.zeros(1)}, path, {"tgrd": json.dumps(header)})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: None, "does not exist"),
        (lambda path: path.mkdir(), "is a folder"),
        (lambda path: path.touch(), "not a tgrd model"),
        (lambda path: torch.save({}, path), "not a tgrd model"),
        (lambda path: safetensors.torch.save_file({"x": torch.zeros(1)}, path), "not a tgrd model"),
        (lambda path: write(path, format=5), "Upgrade tgrd"),
        (lambda path: write(path, spec={"family": "detr", "classes": [], "image_size": [8, 8]}), "family"),
        (write, "do not fit"),
    ],
)
def test_bad_files_are_named(tmp_path, make, message):
    make(tmp_path / "model.safetensors")
    with pytest.raises(UserError, match=message) as error:
        load(tmp_path / "model.safetensors")
    assert "model.safetensors" in str(error.value)


def test_header_reads_without_this_package_and_a_cut_file_is_refused(tmp_path):
    path, classes = tmp_path / "model.safetensors", ["50% & <b>_x", "é"]
    save(small_detector("gfl", classes), path)
    with safetensors.safe_open(path, "pt") as file:
        (header,) = map(json.loads, file.metadata().values())
    assert (header["format"], header["spec"]["classes"]) == (1, classes)
    before = torch.get_rng_state()
    assert list(load(path).classes) == classes and torch.equal(torch.get_rng_state(), before)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(UserError, match="damaged"):
        load(path)


@pytest.mark.parametrize(("variant", "formats"), [("v2", [1, 2, 2]), ("mmdetection", [3, 3, 3])])
def test_only_a_file_with_mmdetections_variant_needs_format_3(variant, formats, tmp_path):
    detector, path = small_detector("retinanet", variant=variant), tmp_path / "model.safetensors"
    save(detector, path, handover={"scale": torch.ones(())})
    with safetensors.safe_open(path, "pt") as file:
        partway = json.loads(file.metadata()["tgrd"])
    joined = Joined.of([small_detector("gfl", ["other"]), detector], ["other", "red"])
    assert [header["format"] for header in (header_of(detector), partway, header_of(joined))] == formats
