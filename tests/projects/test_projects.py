"""`tgrd init`, `use`, `round` and `merge`."""

import contextlib
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

from tests.importing.cases import draw_dataset, run_without_tgrd
from tests.merging.made_up import lively
from tests.projects.running import read, run_here, shell, small_project
from tests.readers.samples import snapshot
from tgrd.cli import main
from tgrd.config.params import load_params
from tgrd.config.society import Generated
from tgrd.data.coco_writer import write_coco
from tgrd.data.shapes import generate
from tgrd.merging.models.stock_file import write_ultralytics
from tgrd.readers.source import read_source

pytestmark = pytest.mark.xdist_group("projects")


def tgrd(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """t1 and t3 know two shared classes and one more each; the data has two more that neither knows."""
    return run_here(small_project(tmp_path_factory.mktemp("finished") / "project"))


@pytest.fixture
def experts(finished):
    return [finished / f"models/experts/{name}.safetensors" for name in ("t1", "t3")]


def labelled_for(finished, classes, folder, images):
    for split, data in read_source(finished / "data/generated/main").splits.items():
        data = data.take(list(range(len(data)))[images]).with_classes(classes)
        (folder / split).mkdir(parents=True)
        for image in range(len(data)):
            shutil.copy(data.path(image), folder / split)
        write_coco(data, folder / split / "_annotations.coco.json", images=data.path(0).parent)
    return folder


def test_init_fits_the_preset_to_the_data_and_changes_none_of_it(tmp_path):
    generate(Generated(train=8, val=4, size=32, forms=6, colours=2), tmp_path / "data")
    (tmp_path / "backbone.pth").touch()
    before = {path: path.read_bytes() for path in (tmp_path / "data").rglob("*.*")}
    options = ["--data", tmp_path / "data", "--weights", tmp_path / "backbone.pth"]
    assert tgrd("init", tmp_path / "new", "--preset", "coco", *options) == 0
    params = load_params(tmp_path / "new/params.yaml")
    assert (params.partition.shared, [expert.classes for expert in params.experts.values()]) == (8, [1] * 4)
    assert {member.weights for member in params.carriers.values()} == {str(tmp_path / "backbone.pth")}
    assert {path: path.read_bytes() for path in (tmp_path / "data").rglob("*.*")} == before


@pytest.mark.parametrize(
    ("options", "schedule"),
    [
        (["--preset", "demo"], "continuous"),
        (["--preset", "demo", "--recipe", "paper"], "restart"),
        (["--preset", "smoke"], "restart"),
        (["--preset", "smoke", "--recipe", "recommended"], "continuous"),
    ],
)
def test_the_recipe_is_the_presets_own_unless_one_is_asked_for(tmp_path, options, schedule):
    assert tgrd("init", tmp_path / "new", *options) == 0
    assert load_params(tmp_path / "new/params.yaml").progressive.schedule == schedule


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["init", "new", "--preset", "asl"], "Add --data"),
        (["init", "new", "--data", "nowhere"], "nowhere"),
        (["init", "new", "--weights", "nothing.pth"], "no file nothing.pth"),
        (["init", "."], "not an empty folder"),
        (["use", "demo"], "no dvc.yaml here"),
    ],
)
def test_a_mistake_writes_nothing(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    Path("mine.txt").touch()
    assert tgrd(*arguments) == 1
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["mine.txt"]


def test_use_keeps_the_previous_parameters(tmp_path):
    with contextlib.chdir(small_project(tmp_path / "project")):
        mine = Path("params.yaml").read_text()
        assert tgrd("use", "demo") == tgrd("use", "smoke") == 0
        assert Path("params.yaml.1.bak").read_text() == mine
        assert [
            load_params(Path(name)).partition.shared for name in ("params.yaml.2.bak", "params.yaml")
        ] == [4, 2]


def test_the_next_round_starts_from_the_reciprocal_detectors(finished, tmp_path):
    with contextlib.chdir(finished):
        assert tgrd("round", tmp_path / "next") == 0
    first, second = read(finished), read(run_here(tmp_path / "next"))
    for name, reciprocal in first["carriers"]["retinanet"]["reciprocal"].items():
        assert second["experts"][name]["AP"] == reciprocal["AP"] > 0
    assert second["carriers"]["retinanet"]["initial"]["AP"] == first["carriers"]["retinanet"]["final"]["AP"]


def test_a_round_aimed_at_its_own_project_changes_nothing(finished, capsys):
    before = snapshot(finished)
    with contextlib.chdir(finished):
        for folder in (".", "models", "params.yaml", "new/.."):
            assert tgrd("round", folder) == 1
            assert "not an empty folder" in capsys.readouterr().err
    assert snapshot(finished) == before


def test_the_carrier_still_teaches_in_a_round_where_no_class_is_lacking(finished, tmp_path, capsys):
    project = shutil.copytree(finished, tmp_path / "first", symlinks=True)
    params = project / "params.yaml"
    params.write_text(params.read_text().replace("carrier_classes: all", "carrier_classes: lacking"))
    assert load_params(params).reciprocal.carrier_classes == "lacking"
    with contextlib.chdir(project):
        assert tgrd("round", tmp_path / "next") == 0
    assert load_params(tmp_path / "next/params.yaml").reciprocal.carrier_classes == "all"
    assert "carrier_classes becomes `all`" in capsys.readouterr().err


def test_the_first_releases_merge_guide_works_line_by_line(finished, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    everything = read_source(finished / "data/generated/main").classes
    halves = {"a": everything[:2], "b": everything[2:5]}
    for start, (name, classes) in enumerate(halves.items()):
        write_ultralytics(lively("yolo", classes, (64, 64)), Path(f"{name}.pt"))
        labelled_for(finished, classes, Path(name), slice(start, None, 2))
        assert tgrd("check", name) == 0
    capsys.readouterr()
    options = ["--epochs", 1, "--batch-size", 4, "--alias", f"{everything[4]}=50% & <b>"]
    assert tgrd("merge", "a.pt", "b.pt", "--data", "a", "b", "--out", "my project", *options) == 0
    shown = capsys.readouterr()
    assert shown.out.splitlines()[-1] == "Merged model: my project/merged.safetensors"
    assert "Time expected" in shown.err and Path("my project/data/labels/preview.jpg").exists()
    final = "my project/models/carriers/step2/merged.safetensors"
    assert tgrd("export", final, "--format", "ultralytics", "--out", "merged.pt") == 0
    assert "Running stage" not in shell("my project", "dvc repro check")
    yaml = draw_dataset(tmp_path / "all", count=4)
    names = [*everything[:4], "50% & <b>"]
    yaml.write_text(f"train: images\nval: images\nnames: {names}\n")
    script = "from ultralytics import YOLO; print(YOLO('merged.pt').val(data=sys.argv[1], plots=False).names)"
    assert str(dict(enumerate(names))) in run_without_tgrd(script, tmp_path, yaml)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["gone.pt"], "gone.pt"),
        (["--alias", "sofa=couch"], "--alias: no model or dataset has the class 'sofa'"),
        (["--classes", "red disk"], "Did you mean 'red disc'"),
        (["--epochs", "0"], "--epochs must be more than 0"),
        (["--method", "distill"], "Did you mean 'distil'"),
        (["--exclusive", "sofa"], "--exclusive: no model or dataset has the class 'sofa'"),
    ],
)
def test_merge_refuses_before_any_work(experts, tmp_path, capsys, more, message):
    (tmp_path / "photos").mkdir()
    Image.new("RGB", (8, 8)).save(tmp_path / "photos/one.png")
    assert tgrd("merge", *experts, *more, "--data", tmp_path / "photos", "--out", tmp_path / "out") == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_light_commands_and_stages_do_not_import_torch(finished, tmp_path):
    project = shutil.copytree(finished, tmp_path / "project")
    script = """
import sys
from tgrd import cli
from tgrd.stages import launch
assert cli.main(["plan", "reports/idtd.json", "--start", "retinanet"]) == 0
for stage in ("generate main", "dataset main", "partition", "label", "plan", "report"):
    assert launch.main(["stage.py", *stage.split()]) == 0
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=project, check=True)
