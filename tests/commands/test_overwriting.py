"""No command replaces a file that it did not write, however its input was named."""

import shutil
from pathlib import Path

import pytest

from tests.importing.cases import lively_detector
from tests.readers.samples import CAT, DOG, coco, dataset_in, picture, put, snapshot, splits_of
from tgrd.cli import main
from tgrd.detectors.model_file import save
from tgrd.readers.source import read_source

TWO = {"a.jpg": [CAT], "b.jpg": [DOG]}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.safetensors"
    save(lively_detector("gfl"), path)
    return str(path)


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    more = {
        "data.yaml": "train: images\nnames: [cat, dog]",
        "annotations/train.json": coco(TWO),
        "results.json": [{"image_id": 1, "category_id": 1, "bbox": [1, 2, 3, 4], "score": 0.5}],
        "mine/drawn/a.jpg": None,
        "README.md": "Mine",
    }
    dataset_in("yolo", Path("data"), TWO, more)
    Path("link").symlink_to("data/annotations")


@pytest.mark.parametrize(
    "command",
    [
        "check data --write-coco data/annotations",
        "check data/data.yaml --write-coco data/annotations",
        "check data/data.yaml --write-coco link",
        "check data/data.yaml --write-coco new/../link",
        "check link/train.json --images data/images --write-coco data/annotations",
        "predict MODEL data/images --out data",
        "predict MODEL data/images --out data/mine",
        "predict MODEL data/mine/drawn --out data/mine",
        "predict MODEL data/images --ids data/results.json --out data",
        "init data --data data",
        "init new/../data --data data",
        "init data/project --data data",
        "merge MODEL MODEL --out MODEL",
        "merge MODEL --data data --out data",
        "merge MODEL --data data --out new/../data",
        "merge MODEL --data data/data.yaml --out link",
        "merge MODEL --data data/data.yaml --out data/project",
        "merge MODEL --data data/images --out data/images/project",
    ],
)
def test_an_output_aimed_at_the_users_files_changes_nothing(tmp_path, capsys, model, command):
    before = snapshot(tmp_path), Path(model).read_bytes()
    assert main([model if word == "MODEL" else word for word in command.split()]) == 1
    error = capsys.readouterr().err
    assert any(word in error for word in ("overwritten", "not an empty folder", "inside the dataset")), error
    assert (snapshot(tmp_path), Path(model).read_bytes()) == before


def test_use_does_not_replace_its_own_input(tmp_path, capsys):
    put(Path("dvc.yaml"), "")
    put(Path("params.yaml"), "mine: 1")
    before = snapshot(tmp_path)
    assert main(["use", "smoke", "--weights", "params.yaml"]) == 1
    assert "is an input" in capsys.readouterr().err and snapshot(tmp_path) == before


def test_check_replaces_its_own_file_until_that_is_edited_or_is_the_input():
    command = ["check", "data/data.yaml", "--write-coco", "out"]
    assert main(command) == main(command) == 0
    assert main(["check", "out/train.json", "--write-coco", "out"]) == 1
    edited = Path("out/train.json").read_text().replace('"dog"', '"wolf"')
    put(Path("out/train.json"), edited)
    assert main(command) == 1 and Path("out/train.json").read_text() == edited


@pytest.mark.parametrize("format", ["coco", "voc"])
def test_a_copy_written_into_the_dataset_does_not_stand_in_for_it(format):
    assert main(["check", str(dataset_in(format, Path("set"), TWO)), "--write-coco", "set/copy"]) == 0
    source = read_source(dataset_in(format, Path("set"), TWO | {"c.jpg": [CAT]}))
    assert (source.format, len(splits_of(source)["train"]), source.warnings) == (format, 3, [])


def test_predict_stops_on_a_faulty_image_before_it_writes_or_skips_it(capsys, model):
    shutil.copy("data/README.md", picture(Path("photos/a.jpg")).with_name("b.jpg"))
    assert main(["predict", model, "photos"]) == 1
    assert "--skip-bad" in capsys.readouterr().err and not Path("predictions").exists()
    assert main(["predict", model, "photos", "--skip-bad"]) == 0
    assert "b.jpg is not an image" in capsys.readouterr().err
    assert [path.name for path in Path("predictions/drawn").iterdir()] == ["a.jpg"]
