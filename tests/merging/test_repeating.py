"""Repeating a merge's command in its folder, after its files or options have changed."""

import shutil
from pathlib import Path

import pytest

from tests.importing.cases import NAMES, assert_same_detections
from tests.merging.made_up import IMAGES, edit, lively, models, rows_of, saved
from tests.projects.running import read
from tests.shared_data import ROOT
from tgrd import api
from tgrd.common.errors import UserError
from tgrd.common.text import load_yaml
from tgrd.importing.any import load_teacher
from tgrd.merging.checking.summary import closing_text
from tgrd.merging.planning.plan import Plan
from tgrd.merging.project.folder import create, reopen
from tgrd.merging.request import Request
from tgrd.projects.scaffold import write_project

pytestmark = pytest.mark.xdist_group("merges")
EARLIER = ROOT / "tests/stored/merge-3"  # written by ad84e8c, for a merge of the same files


def test_a_replaced_model_brings_its_further_class_and_other_models_need_overwrite(files, tmp_path, capsys):
    given, out = [files / "first.safetensors", tmp_path / "mine.safetensors"], tmp_path / "out"
    saved(lively("yolo", "cd"), given[1])
    assert list(api.merge(given, out=out).classes) == ["a", "unseen", "c", "d"]
    saved(lively("yolo", "cde"), given[1])
    assert list(api.merge(given, out=out).classes) == ["a", "unseen", "c", "d", "e"]
    assert "Changed since the last run: experts.mine.classes." in capsys.readouterr().err

    (out / "notes.txt").write_text("mine")
    with pytest.raises(UserError, match=r"holds a merge with other models\..*--overwrite"):
        api.merge(given[1], out=out)
    with pytest.raises(UserError, match=r"merged\.pt is a model of this merge"):
        api.merge(out / "merged.pt", out=out, overwrite=True)
    with pytest.raises(UserError, match="cannot be met"):
        api.merge(given[::-1], out=out, overwrite=True, compute=1.1)
    assert list(api.merge(given[1], out=out, overwrite=True).classes) == ["c", "d", "e"]
    assert (out / "notes.txt").read_text() == "mine"
    with pytest.raises(UserError, match="only for a folder that a merge wrote"):
        api.merge(given[1], out=tmp_path, overwrite=True)


def test_advice_can_be_followed_in_the_same_folder_and_edits_stay(files, tmp_path):
    given, out = models(files, "first", "second"), tmp_path / "out"
    create(Request(given, [], out, device="cpu"))
    edit(out, {"merge": {"tolerance": 3.0}, "runtime": {"accumulate": 2}})
    options = {"epochs": 50, "seed": 7, "background": [files / "photos"], "classes": ["a", "c", *NAMES]}
    inputs = reopen(Request(given, [files / "squares"], out, **options))
    create(Request(given, [files / "squares"], tmp_path / "fresh", device="cpu", **options))
    edit(tmp_path / "fresh", {"merge": {"tolerance": 3.0}, "runtime": {"accumulate": 2}})
    for name in ("params.yaml", "dvc.yaml"):
        assert load_yaml(out / name) == load_yaml(tmp_path / "fresh" / name)
    assert (inputs.params.seed, inputs.settings.epochs) == (7, 50)
    assert list(inputs.params.experts) == ["first", "second", "new_classes"]
    assert (
        reopen(Request(given, [], out)).settings.epochs is None
        and not load_yaml(out / "params.yaml")["datasets"]
    )


@pytest.mark.parametrize("has_other_code", [False, True])
def test_labels_for_a_class_that_had_none_are_used_or_named(has_other_code, files, tmp_path):
    data = shutil.copytree(files / "squares", tmp_path / "squares")
    labels = {path: path.read_text() for path in data.glob("labels/*.txt")}
    for path, text in labels.items():
        path.write_text("".join(line for line in text.splitlines(keepends=True) if not line.startswith("2")))
    request = Request(models(files, "first"), [data], tmp_path / "out")
    assert create(request).params.experts["new_classes"].classes == tuple(NAMES[:2])
    for path, text in labels.items():
        path.write_text(text)
    if has_other_code:
        (tmp_path / "out/src/tgrd/__init__.py").write_text("")
        with pytest.raises(
            UserError, match=r"other classes of new_classes, labels in squares\..*--overwrite"
        ):
            reopen(request)
    else:
        params = reopen(request).params
        assert (
            params.experts["new_classes"].classes == tuple(NAMES) and not params.datasets["squares"].labelled
        )


def test_a_folder_that_an_earlier_release_left_half_done_is_finished(files, tmp_path):
    """It has that release's settings, pipeline, request and plan, and was moved to today's code."""

    def stored(name):
        return (EARLIER / name).read_text(encoding="utf-8").replace("INPUTS", files.resolve().as_posix())

    reports = {name: stored(name) for name in ("reports/merge_request.json", "reports/merge_plan.json")}
    texts = {"dvc.yaml": stored("pipeline.yaml"), **reports}
    write_project(
        out := tmp_path / "out", stored("params.yaml"), {Path(name): text for name, text in texts.items()}
    )
    edit(out, {"merge": {"learn": {"steps": [2, 2]}}})
    before = (out / "params.yaml").read_bytes()
    given, data = models(files, "first", "second"), [files / "squares", files / "photos"]
    with pytest.raises(UserError, match=r"with other --epochs\..*--overwrite"):
        api.merge(given, data, out=out, batch_size=4, epochs=3)
    result = api.merge(given, data, out=out, batch_size=4)
    assert list(result.classes) == list(read(EARLIER, "merge.json")["classes"]) and result.method == "graft"
    assert "second is KEPT WHOLE" in result.summary  # two steps bring no branch near it
    assert_same_detections(
        rows_of(load_teacher(given[1]), IMAGES[0]),
        rows_of(load_teacher(out / "merged.pt"), IMAGES[0], [*"cde"]),
    )
    assert_same_detections(
        rows_of(load_teacher(given[0]), IMAGES[0]),
        rows_of(load_teacher(out / "merged.pt"), IMAGES[0], ["a", "unseen"]),
    )
    assert (out / "params.yaml").read_bytes() == before


def test_the_plan_and_the_result_of_an_earlier_releases_own_code_are_shown(monkeypatch):
    """A folder that keeps its own code is finished by that code, and today's words what it wrote."""
    monkeypatch.chdir(EARLIER)
    assert "Classes:       8, of which 2 stay exactly as they are" in Plan.load().text(10)
    assert "3 classes LOST much of what the model knew: e, d, c." in closing_text(read(EARLIER, "merge.json"))
