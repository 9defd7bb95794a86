"""The rehearsals of `tgrd doctor`, whose processes are real, on make-believe GPUs."""

import re
from dataclasses import replace

import pytest

from tests.gpu.make_believe import A100, APPLE, T4, make_believe
from tests.importing.cases import draw_dataset
from tests.merging.made_up import lively, saved
from tests.projects.running import small_project
from tgrd import api
from tgrd.cli import main
from tgrd.commands import doctor
from tgrd.config.params import load_params
from tgrd.config.training import Runtime
from tgrd.diagnosis import capacity, rehearsal

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("gpu")]


@pytest.fixture(autouse=True)
def briefly(monkeypatch):
    monkeypatch.setattr(rehearsal, "_TIMED_SECONDS", 0)
    monkeypatch.setitem(capacity._SAMPLE_SIDES, "mps", 64)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_new_project_is_rehearsed_on_each_exclusive_gpu(tmp_path, monkeypatch):
    monkeypatch.chdir(project := small_project(tmp_path / "project"))
    before = contents(project)
    with make_believe(replace(T4, count=2, is_exclusive=True)):
        checks = {check.name.strip(): check for check in capacity.check_pipeline(load_params(), tmp_path)}
    assert list(checks) == ["Training", "GPU 0", "GPU 1", "Loader", "Shared memory", "Run time"]
    assert not any(check.has_failed for check in checks.values()) and contents(project) == before
    assert re.match(r"a peak of [1-9]\d* MiB of 16.0 GiB, and [\d.]+ images", checks["GPU 1"].finding)


def test_the_accumulation_that_is_named_for_a_small_gpu_fits_it(tmp_path, monkeypatch):
    changes = {"train": {"batch_size": 2, "image_size": [384, 384]}, "runtime": {"workers": 0}}
    monkeypatch.chdir(small_project(tmp_path / "project", changes, experts=["t1"]))
    with make_believe(replace(A100, memory=27 * 2**20)):
        training, *others = capacity.check_pipeline(load_params(), tmp_path)
    assert training.has_failed and "runtime.accumulate to 2" in training.cure
    assert others[0].finding.startswith("a peak of") and others[-1].name == "Run time"


def test_the_sample_merge_trains_on_mps(tmp_path):
    with make_believe(APPLE):
        checks = list(capacity.check_sample_merge(Runtime(workers=0), "auto", tmp_path))
    assert [check.name.strip() for check in checks if not check.has_failed] == ["Merge", "Device", "Loader"]


def test_the_command_rehearses_a_planned_merge_and_leaves_it_as_it_was(tmp_path, monkeypatch, capsys):
    draw_dataset(tmp_path / "squares", count=10)
    model, project = saved(lively("yolo", "ab"), tmp_path / "first.safetensors"), tmp_path / "project"
    api.merge(model, tmp_path / "squares", out=project, method="graft", batch_size=4, epochs=1, no_run=True)
    monkeypatch.chdir(project)
    monkeypatch.setattr(doctor, "FAMILIES", ("fcos",))
    before = contents(project)
    with make_believe(replace(A100, is_exclusive=True)):
        assert main(["doctor"]) == 0
    shown = capsys.readouterr().out
    assert re.search(r"(?s)Merge +ok: this graft, on 4 images.*Run time +ok: about.*fcos bf16 +ok", shown)
    assert contents(project) == before
