import shutil
from contextlib import nullcontext

import pytest

from tests.projects.running import small_params
from tests.source_dependencies import ROOT
from tgrd.common.errors import UserError
from tgrd.stages.edits import refusing_edits


@pytest.mark.parametrize(
    ("changes", "source", "named"),
    [
        ({"train": {"lr": 0.5}}, None, "train"),
        ({"experts": {"t1": {"seed": 7}}}, None, "experts.t1"),
        ({}, "training/loop.py", "src/tgrd/training/loop.py"),
        (
            {"experts": {"t3": {"seed": 7}}, "reciprocal": {"epochs": 9}, "runtime": {"workers": 3}},
            "reporting/page.py",
            None,
        ),
    ],
)
def test_only_an_edit_to_what_a_running_stage_uses_keeps_its_result_unrecorded(
    tmp_path, monkeypatch, changes, source, named
):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "dvc.yaml", tmp_path)
    (tmp_path / "params.yaml").write_text(small_params())
    refusal = (
        pytest.raises(UserError, match=f"^{named} changed while expert@t1 ran") if named else nullcontext()
    )
    with refusal, refusing_edits("expert@t1"):
        (tmp_path / "params.yaml").write_text(small_params(changes))
        if source:
            (tmp_path / "src/tgrd" / source).parent.mkdir(parents=True)
            (tmp_path / "src/tgrd" / source).write_text("# new")


@pytest.mark.parametrize(
    ("stage", "changes", "named"),
    [
        ("control@retinanet-joint", {"control": {"together": {"weight": 9}}}, None),
        ("control@retinanet-together", {"control": {"together": {"weight": 9}}}, "control.together"),
        ("evaluate@experts", {"control": {"together": {"weight": 9}}}, None),
        ("evaluate@controls", {"control": {"together": {"weight": 9}}}, "control"),
    ],
)
def test_a_stage_of_a_matrix_counts_only_its_own_keys(tmp_path, monkeypatch, stage, changes, named):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "dvc.yaml", tmp_path)
    (tmp_path / "params.yaml").write_text(small_params())
    refusal = pytest.raises(UserError, match=f"^{named} changed while") if named else nullcontext()
    with refusal, refusing_edits(stage):
        (tmp_path / "params.yaml").write_text(small_params(changes))
