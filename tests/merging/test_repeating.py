"""Repeating a merge's command in its folder, after its files or options have changed."""

import shutil

import pytest

from tests.importing.cases import NAMES
from tests.merging.made_up import edit, lively, models, saved
from tgrd import api
from tgrd.common.errors import UserError
from tgrd.common.text import load_yaml
from tgrd.merging.project.folder import create, reopen
from tgrd.merging.request import Request

pytestmark = pytest.mark.xdist_group("merges")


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
