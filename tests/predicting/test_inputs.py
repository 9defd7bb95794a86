"""Every file that `tgrd predict` is given is either predicted or counted as left out."""

import json
import random
import re
import sys
from pathlib import Path

import numpy as np
import pillow_heif
import pytest
from PIL import Image

from tests.importing.cases import lively_detector
from tests.predicting.clips import SIZE, clip, scene
from tgrd import api
from tgrd.cli import main
from tgrd.detectors.model_file import save


def heic(path, orientation=1):
    exif = Image.Exif()
    exif[0x0112] = orientation
    pillow_heif.encode("RGB", SIZE, scene(0).tobytes(), path, exif=exif.tobytes(), quality=90)


def animation(path):
    Image.fromarray(scene(0)).save(
        path, save_all=True, append_images=[Image.fromarray(scene(9))], duration=50
    )


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """The bytes of a file of each kind, by a name that it may have."""
    folder = tmp_path_factory.mktemp("samples")
    Image.fromarray(scene(0)).save(folder / "a.jpg")
    heic(folder / "a.HEIC"), animation(folder / "a.gif"), clip(folder / "a.mp4", [0])
    good = {path.name: path.read_bytes() for path in folder.iterdir()}
    faulty = {"cut.jpg": good["a.jpg"][:700], "empty.mp4": b"", "a.cr2": b"raw", "stub.heic": b"x"}
    return good | faulty | {"a.LRV": good["a.mp4"], "notes.txt": b"x", ".hidden.jpg": good["a.jpg"]}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.safetensors"
    save(lively_detector("gfl"), path)
    return api.load(path, image_size=32)


@pytest.fixture
def predict(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(api, "load", lambda *arguments, **options: model)  # reading it is most of the time
    return lambda *arguments: (main(["predict", "model", *map(str, arguments)]), *capsys.readouterr())


@pytest.mark.parametrize("seed", range(12))
def test_the_predicted_and_the_left_out_files_add_up_to_those_given(predict, samples, seed):
    chance = random.Random(seed)
    files = {Path("given/first.jpg"): samples["a.jpg"]}
    for _ in range(chance.randint(3, 12)):
        name, folder = chance.choice(sorted(samples)), chance.choice(["", "sub", "sub/é 1", ".git", "@eaDir"])
        files[Path("given", folder, name)] = samples[name]
    for path, content in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    given = ["given", *chance.choices([*files, "given"], k=chance.randint(0, 4))]
    status, out, _ = predict(*chance.sample(given, len(given)), "--skip-bad")
    predicted, total, left = re.search(r"Predicted (\d+) of (\d+) files?, and left out (\w+)", out).groups()
    by_reason = [int(count) for count in re.findall(r"^  (\d+) \(", out, re.MULTILINE)]
    drawings = [path for path in Path("predictions/drawn").rglob("*") if path.is_file()]
    assert status == 0 and int(predicted) == len(drawings) and int(total) == len(files)
    assert len(drawings) + sum(by_reason) == len(files) and left == str(sum(by_reason) or "none")


def test_heic_is_predicted_upright_or_left_out_with_the_cure(predict, samples, monkeypatch):
    Path("photos").mkdir()
    heic("photos/turned.HEIC", orientation=6), Path("photos/a.jpg").write_bytes(samples["a.jpg"])
    assert "Predicted 2 of 2 files" in predict("photos", "--threshold", 1)[1]
    drawn = np.asarray(Image.open("predictions/drawn/turned.jpg").resize(SIZE[::-1]), float)
    assert np.abs(drawn - np.rot90(scene(0), -1)).mean() < 8
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    status, out, _ = predict("photos")
    assert (
        status == 0 and "Predicted 1 of 2" in out and re.search("turned.HEIC.*pip install pillow-heif", out)
    )
    status, _, error = predict("photos/turned.HEIC")
    assert status == 1 and "pip install pillow-heif" in error


def test_a_video_under_any_ending_and_an_animation_are_predicted_whole_at_the_given_rate(
    predict, monkeypatch
):
    clip("a.mp4", [0, 40]).rename("GL01.LRV"), animation("b.gif")
    assert predict("GL01.LRV", "b.gif", "--fps", "1/2")[0] == 0
    for name in ("GL01", "b"):
        lines = Path(f"predictions/frames/{name}.jsonl").read_text().splitlines()
        assert [json.loads(line)["time"] for line in lines] == [0, 2]
    monkeypatch.setitem(sys.modules, "av", None)
    status, _, error = predict("b.gif")
    assert status == 0 and "only the first is predicted" in error


def test_further_pages_and_a_full_list_of_detections_are_named(predict):
    animation("stack.tiff")
    status, out, error = predict("stack.tiff", "--max-detections", 1, "--threshold", 0)
    assert status == 0 and "stack.tiff, have several frames or pages" in error
    assert "the limit of 1 detections was reached" in out


@pytest.mark.parametrize(
    "source", ["0", "rtsp://me:secret@camera.invalid/1", "https://a.invalid/b.mp4", "screen"]
)
def test_cameras_and_streams_are_refused_as_such(predict, source):
    status, _, error = predict(source)
    assert status == 1 and "Record or download to a file first" in error and "secret" not in error
