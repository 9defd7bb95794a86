"""`tgrd merge` as a user runs it: what it prints, what work it does, and going on after a stop."""

import contextlib
import io
import re
import shlex
import shutil
from collections import Counter
from pathlib import Path

import pytest
from dvc.repo import Repo
from tqdm import tqdm

from tests.importing.cases import NAMES
from tests.merging.made_up import SHOWN, edit, lively, merge_project_of, models, run_until, saved
from tests.projects.running import read, run_stage, stages_of
from tests.shared_data import ROOT
from tgrd import api
from tgrd.cli import main
from tgrd.common.errors import UserError
from tgrd.config.params import load_params
from tgrd.detectors.inference import detect
from tgrd.detectors.yolo.detector import Yolo
from tgrd.merging.methods.graft import planning
from tgrd.merging.project import stages
from tgrd.merging.project.display import Display
from tgrd.merging.project.inputs import Inputs
from tgrd.merging.settings import Merge
from tgrd.projects.render import load_preset, render
from tgrd.projects.scaffold import write_project

pytestmark = pytest.mark.xdist_group("merges")


def is_up_to_date(project, target="check"):
    with contextlib.chdir(project), Repo() as repo:
        return repo.status([target], with_deps=True) == {}


@pytest.fixture(scope="module")
def squares(files):
    """A model that knows the classes of the labelled dataset, which has under 20 boxes of each."""
    return saved(lively("yolo", NAMES), files / "squares.safetensors")


def test_the_readmes_first_merge_runs_line_by_line(tmp_path, monkeypatch, capsys):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)
    block = next(block for block in blocks if "tgrd merge" in block).replace("\\\n", " ")
    lines = [shlex.split(line, comments=True) for line in block.splitlines() if line.startswith("tgrd ")]
    values = load_preset("smoke")
    values["generate"]["main"]["train"] = 64  # enough boxes of each class for the demo's method
    write_project(clone := tmp_path / "clone", render(values))
    monkeypatch.chdir(clone)
    for stage in stages_of(clone, "label")[:-1]:  # what `make repro` leaves of the data and the experts
        run_stage(stage, load_params())
    capsys.readouterr()

    assert main(lines[0][1:]) == 0
    out, err = capsys.readouterr()
    assert out.splitlines()[-1] == "Merged model: merged/merged.safetensors" and "distil: 6 classes" in out
    assert [
        line
        for line in err.splitlines()
        if not re.match(r"\[\d/6\] |[A-Z][a-z ]+: |An earlier|Of \d|$", line)
    ] == []
    log = Path("merged/merge.log").read_text(encoding="utf-8")
    assert "Updating lock file" in log and "steps on" in log and is_up_to_date("merged")
    assert len(lines) > 1 and all(main(line[1:]) == 0 for line in lines[1:])


def test_where_nothing_can_train_the_networks_see_only_the_validation_images(
    files, squares, tmp_path, monkeypatch
):
    find, seen = Yolo.find, Counter()

    def counted(self, pictures, *arguments):
        seen.update((self.classes, picture.path) for picture in pictures if picture.path)
        return find(self, pictures, *arguments)

    def uncounted(model, images, *arguments, **options):
        """The plan tries a model on the few training images that hold its rare classes."""
        assert images.has_instance(images.classes).all()
        with monkeypatch.context() as patch:
            patch.setattr(Yolo, "find", find)
            return detect(model, images, *arguments, **options)

    monkeypatch.setattr(Yolo, "find", counted)
    monkeypatch.setattr(planning, "detect", uncounted)
    result = api.merge([files / "first.safetensors", squares], files / "squares", out=tmp_path / "out")
    held_out = stages.Dataset.load(tmp_path / "out/data/partition/val.npz")
    paths = [held_out.path(index) for index in range(len(held_out))]
    runs = (
        ("a", "unseen"),
        tuple(NAMES),
        tuple(NAMES),
    )  # the model with labels also runs alone, for `before`
    assert seen == Counter((classes, path) for classes in runs for path in paths)
    assert result.method == "join" and result.classes[NAMES[0]]["checked_on"] > 0
    assert re.search(rf"squares is joined whole.* under 20 boxes of {NAMES[0]} \(\d+\)", result.plan)
    assert re.search(rf"Nothing is learned from the labels of {NAMES[0]} .* --improve", result.plan)
    weights = {path.stat().st_ino for path in (tmp_path / "out").rglob("*") if path.is_file()
               and path.stat().st_size >= result.model.stat().st_size and path.suffix != ".html"}  # fmt: skip
    assert len(weights) <= 5 and result.model.stat().st_nlink == 1 and is_up_to_date(tmp_path / "out")


def test_the_same_command_goes_on_after_a_failure_that_points_to_the_log(
    files, tmp_path, monkeypatch, capsys
):
    given, out = models(files, "first", "second"), tmp_path / "out"
    command = [
        "merge",
        *map(str, given),
        "--data",
        str(files / "photos"),
        "--method",
        "join",
        "--out",
        str(out),
    ]
    with monkeypatch.context() as patch:
        patch.setattr(stages, "write_results", lambda *_: Path("no/such/folder").write_text(""))
        assert main(command) == 1
    assert f"the same command goes on from there. The log is {out / 'merge.log'}" in capsys.readouterr().err
    assert "Running stage 'check'" in (out / "merge.log").read_text(encoding="utf-8")

    assert main([*command, "--device", "cpu"]) == 0
    assert re.findall(r"\[\d/6\].*", capsys.readouterr().err) == ["[6/6] checking"]
    assert load_params(out / "params.yaml").runtime.device == "cpu" and (out / "merged.pt").exists()


@pytest.mark.parametrize(
    ("script", "message", "is_kept"),
    [
        ("{}['key']", "The stage merge_plan failed: KeyError: 'key'", True),
        (
            "raise SystemExit('warning: look\\nerror: It cannot be.\\nDo this.')",
            "It cannot be.\nDo this.",
            False,
        ),
    ],
)
def test_the_cause_is_shown_when_a_stages_own_process_fails(script, message, is_kept, files, tmp_path):
    project = merge_project_of(tmp_path / "project", models(files, "first"))
    (project / "src/stage.py").write_text(script)
    (project / "src/tgrd/__init__.py").write_text("")  # with other code, every stage has its own process
    with pytest.raises(UserError) as raised:
        api.merge(models(files, "first"), out=project, batch_size=4)
    assert str(raised.value).startswith(message) and ("The log is" in str(raised.value)) == is_kept


def test_mistakes_are_refused_before_a_folder_is_made(files, tmp_path):
    twin = shutil.copy(files / "second.safetensors", tmp_path / "twin.safetensors")
    given = [files / "second.safetensors", twin]
    with pytest.raises(UserError, match=r"twin.safetensors would add nothing.*: c, d, e.*--names"):
        api.merge(given, out=tmp_path / "out")
    with pytest.raises(UserError, match="--device is auto, cpu, cuda or mps, not 'gpu'"):
        api.merge(given[0], out=tmp_path / "out", device="gpu")
    with pytest.raises(UserError, match="join trains nothing"):
        api.merge(given[0], files / "squares", out=tmp_path / "out", method="join")
    assert not (tmp_path / "out").exists()
    cured = api.merge(given, out=tmp_path / "out", names={twin: ["x", "y", "z"]}, no_run=True)
    assert "Classes:       6," in cured.plan


def test_the_display_is_one_line_on_a_terminal():
    screen = type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()
    display = Display(screen)
    display.log = io.StringIO()
    display.begin("[1/2] merging")
    for step in tqdm(range(3), "graft", file=display, mininterval=0):
        tqdm.write("warning: look" if step else "a detail", file=display)
    kept, last = screen.getvalue().split("\n")
    assert kept.rpartition("\r")[2] == "warning: look"
    assert last.rpartition("\r")[2].startswith("[1/2] graft: 100%")
    assert display.log.getvalue().splitlines() == ["a detail", "warning: look", "warning: look"]


def test_the_parameters_of_an_earlier_release_keep_their_meaning(files, tmp_path):
    """They were written at 575dc84. The project gets today's code and the dvc.yaml of the same merge."""
    given, data = models(files, "first", "second"), [files / "squares", files / "photos"]
    project = merge_project_of(tmp_path / "project", given, data)
    brief = load_params(project / "params.yaml").merge
    shutil.copytree(files, project / "inputs")
    shutil.copy(ROOT / "tests/stored/merge-params-2.yaml", project / "params.yaml")
    settings = Inputs(load_params(project / "params.yaml")).settings
    assert settings == Merge(
        branch_sizes=(), donor_size=None, refine=None, end_early=False, learn={"passes": 20}
    )

    edit(project, SHOWN, {"merge": {name: {"steps": brief[name]["steps"]} for name in ("graft", "learn")}})
    for target in ("check", "expert@new_classes"):
        run_until(project, target)
    result = read(project, "merge.json")
    assert result["method"] == "graft" and list(result["classes"]) == ["a", "unseen", *"cde", *NAMES]
    assert result["classes"][NAMES[0]]["expert"] == "new_classes"
    with contextlib.chdir(project):
        assert api.load("models/experts/new_classes.safetensors").classes == tuple(NAMES)
        assert api.load("models/carriers/step3/merged.safetensors").classes == tuple(result["classes"])
