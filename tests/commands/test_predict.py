import json
from pathlib import Path

import pytest
from PIL import Image

from tests.importing.cases import NAMES, lively_detector, photo
from tgrd.api import load
from tgrd.cli import main
from tgrd.detectors.model_file import save

FILES = ["photos/a/1.png", "photos/a/1.jpg", "photos/b/1.png"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(lively_detector("gfl"), Path("model.safetensors"))
    for seed, name in enumerate(FILES):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        photo(320, 200, seed).save(name)


def predict(*arguments):
    return main(["predict", "model.safetensors", *arguments])


def test_images_with_one_name_stay_apart_and_drawings_are_not_read_again():
    before = [Path(name).read_bytes() for name in FILES]
    for _ in range(2):
        assert predict("photos", FILES[0], "--out", "photos", "--threshold", "0.2") == 0
    drawn = sorted(path.as_posix() for path in Path("photos/drawn").rglob("*.jpg"))
    assert drawn == ["photos/drawn/a/1-2.jpg", "photos/drawn/a/1.jpg", "photos/drawn/b/1.jpg"]
    results = json.loads(Path("photos/results.json").read_bytes())
    assert {(row["image_id"], row["file_name"]) for row in results} == set(enumerate(sorted(FILES), start=1))
    assert min(row["score"] for row in results) > 0.2
    assert [Path(name).read_bytes() for name in FILES] == before


def test_an_image_that_decodes_to_flat_grey_gets_a_warning(capsys):
    Image.new("I;16", (64, 64), 7200).save("thermal.png")
    assert predict("thermal.png", FILES[0]) == 0
    assert "1 of 2 images, such as thermal.png, have 16 bits" in capsys.readouterr().err


def write_truth(files):
    """The model's own surest boxes, under ids that are not positions."""
    model, ids = load("model.safetensors"), dict(zip(NAMES, (7, 0, 3), strict=True))
    annotations = [
        {"image_id": f"id{index}", "category_id": ids[found.name], "bbox": [x1, y1, x2 - x1, y2 - y1]}
        for index, name in enumerate(FILES)
        for found in model.predict(name, 0.5)
        for x1, y1, x2, y2 in [found.box]
    ]
    truth = {
        "images": [
            {"id": f"id{i}", "file_name": name, "width": 320, "height": 200} for i, name in enumerate(files)
        ],
        "categories": [{"id": id, "name": name} for name, id in ids.items()],
        "annotations": [row | {"id": id} for id, row in enumerate(annotations)],
    }
    Path("truth.json").write_text(json.dumps(truth))


def test_results_with_ids_can_be_scored(capsys):
    write_truth(["a/1.png", "1.jpg", "C:\\data\\b\\1.png"])
    assert predict("photos", "--ids", "truth.json") == 0
    capsys.readouterr()
    assert main(["score", "truth.json", "predictions/results.json", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["AP"] == pytest.approx(100)


def test_an_image_that_the_ids_lack_is_an_error(capsys):
    write_truth(["a/1.png", "other.jpg", "b/1.png"])
    assert predict("photos", "--ids", "truth.json") == 1
    assert "no images named like photos/a/1.jpg" in capsys.readouterr().err
    assert not Path("predictions").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent"], "absent does not exist"),
        (["empty"], "holds no image"),
        (["predictions/drawn/1.jpg"], "could be overwritten"),
        (["photos", "--ids", "predictions/results.json"], "would be overwritten"),
        (["photos", "--threshold", "30"], "from 0 to 1"),
    ],
)
def test_mistakes_are_explained(arguments, message, capsys):
    Path("empty").mkdir()
    assert predict(FILES[0]) == 0
    assert predict(*arguments) == 1
    assert message in capsys.readouterr().err
