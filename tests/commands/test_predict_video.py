import json
import shutil
import sys
from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image

from tests.importing.cases import lively_detector, photo
from tests.predicting.clips import clip, cut
from tgrd.cli import main
from tgrd.detectors.model_file import save

TIMES = [0, 40, 200]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.safetensors"
    save(lively_detector("gfl"), path)
    return path


@pytest.fixture
def predict(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: main(["predict", str(model), *map(str, arguments)])


def lines(name):
    return [json.loads(line) for line in Path(f"predictions/frames/{name}.jsonl").read_bytes().splitlines()]


def pictures(path):
    with av.open(path) as container:
        return [frame.to_image() for frame in container.decode(video=0)]


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_a_frame_gives_the_results_and_the_drawing_of_the_same_image(predict, capsys):
    video = clip("50%d: é.MOV", TIMES, prepare=lambda stream: stream.set_display_rotation(-90))
    Path("stills").mkdir()
    for number, picture in enumerate(pictures(video.absolute())):
        picture.rotate(-90, expand=True).save(f"stills/{number}.png")
    assert predict(video, "stills", "--max-detections", 3) == 0
    assert "frames: 3" in capsys.readouterr().out
    results = json.loads(Path("predictions/results.json").read_bytes())
    drawn = pictures("predictions/drawn/50%d: é.mp4")
    for number, (line, time, picture) in enumerate(zip(lines("50%d: é"), TIMES, drawn, strict=True)):
        named = {"image_id": number + 1, "file_name": str(Path(f"stills/{number}.png"))}
        found = [named | result for result in line.pop("detections")]
        assert found and found == [result for result in results if result["image_id"] == number + 1]
        assert line == {"frame": number, "time": time / 1000, "width": 64, "height": 96}
        still = np.asarray(Image.open(f"predictions/drawn/{number}.jpg"), float)
        bare = np.asarray(Image.open(f"stills/{number}.png").resize(picture.size), float)
        assert np.abs(picture - still).mean() < np.abs(picture - bare).mean() / 2


def test_a_cut_off_video_says_so_and_frames_without_objects_have_a_line(predict, capsys):
    assert predict(cut(clip("a.mp4", movflags="+faststart"), 0.6), "--threshold", 1) == 0
    count = len(pictures("predictions/drawn/a.mp4"))
    assert 0 < count < 20 and [line["detections"] for line in lines("a")] == [[]] * count
    printed = capsys.readouterr().out
    assert "a.mp4 is cut off after" in printed and f"the {count} frames that it has" in printed


def test_a_folder_gives_its_videos_only_if_it_has_no_image(predict, capsys):
    clip("clips/a.mp4", [0]), clip("clips/a.mkv", [0])
    for _ in range(2):
        assert predict("clips", "--out", "clips") == 0
    assert sorted(path.name for path in Path("clips/drawn").iterdir()) == ["a-2.mp4", "a.mp4"]
    photo(64, 64, 0).save("clips/b.jpg")
    assert predict("clips") == 0
    assert "name the video too" in capsys.readouterr().out and not Path("predictions/frames").exists()


@pytest.mark.parametrize(
    ("mine", "given"),
    [("drawn/a.mp4", "a.mp4"), ("frames/a.jsonl", "a.mp4"), ("drawn/a.mp4", "predictions/drawn/a.mp4")],
)
def test_the_users_files_are_never_replaced(predict, capsys, mine, given):
    Path("predictions", mine).parent.mkdir(parents=True)
    shutil.copy(clip("a.mp4", [0]), Path("predictions", mine))
    before = files()
    assert predict(given) == 1
    assert "overwritten" in capsys.readouterr().err and files() == before


def test_a_faulty_video_stops_everything_or_is_skipped(predict, capsys):
    clip("a.mp4", [0]), Path("b.mp4").touch()
    assert predict("a.mp4", "b.mp4") == 1
    assert "--skip-bad" in capsys.readouterr().err and not Path("predictions").exists()
    assert predict("a.mp4", "b.mp4", "--skip-bad") == 0
    assert "b.mp4 is empty" in capsys.readouterr().err and len(lines("a")) == 1


def test_a_run_that_fails_leaves_the_earlier_results(predict):
    assert predict(clip("a.mp4", [0])) == 0
    before = files()
    assert predict("a.mp4", "--threshold", 30) == 1
    assert files() == before


def test_ids_and_a_missing_library_are_explained(predict, capsys, monkeypatch):
    assert predict(clip("a.mp4", [0]), "--ids", "truth.json") == 1
    assert "a.mp4 is a video" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "av", None)
    assert predict("a.mp4", "--skip-bad") == 1
    assert 'pip install "av>=' in capsys.readouterr().err
