"""Watching a training, and what is left of one that diverges."""

import csv
import re
import shutil
import sys

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.projects.running import read, run_here, shell, small_params, small_project
from tests.source_dependencies import ROOT
from tgrd.common.errors import UserError
from tgrd.config.params import load_params
from tgrd.stages import evaluate, expert
from tgrd.stages.board import redraw_restored
from tgrd.stages.monitor import monitor
from tgrd.training import watching
from tgrd.training.fitting import _narrowest_section
from tgrd.training.objective import Objective
from tgrd.training.optimizer import Optimizer

CHANGES = {
    "runtime": {"watch_steps": 25},
    "experts": {"t1": {"epochs": 7}},
    "train": {"lr": 0.005},
    "evaluate": {"score_threshold": 0.05},
}
CURVE, MODEL = "reports/curves/experts/t1.csv", "models/experts/t1.safetensors"


@pytest.fixture(scope="module")
def unwatched(tmp_path_factory):
    project = small_project(tmp_path_factory.mktemp("monitor") / "project", CHANGES, experts=["t1"])
    for stage in ("generate", "dataset", "partition", "expert", "label", "evaluate@experts"):
        run_here(project, stage)
    return project


@pytest.fixture
def project(unwatched, tmp_path, monkeypatch):
    """The working folder, with its data alone. Trainings in it are watched."""
    shutil.copytree(unwatched / "data", tmp_path / "data")
    shutil.copy(unwatched / "params.yaml", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(watching, "EXTRA_WATCHERS", [monitor])
    return tmp_path


def curve(project):
    with (project / CURVE).open() as file:
        return list(csv.DictReader(file))


def scalars(project, name):
    events = EventAccumulator(str(project / "logs/tensorboard/experts/t1")).Reload()
    return {event.step: event.value for event in events.Scalars(name)}


def test_a_training_is_in_view_while_it_runs_and_ends_with_the_same_weights(
    unwatched, project, monkeypatch, capsys
):
    step, seen = Optimizer.step, {}

    def look(self, number, lr):
        if number == 30:
            seen.update(
                curve=curve(project), total=scalars(project, "loss/total"), ap=scalars(project, "held_out/AP")
            )
        step(self, number, lr)

    monkeypatch.setattr(Optimizer, "step", look)
    expert.run(load_params(), "t1")
    assert (project / MODEL).read_bytes() == (unwatched / MODEL).read_bytes()
    assert seen["curve"] == curve(unwatched)[:15] and list(seen["ap"]) == [25]
    assert seen["total"] == pytest.approx(
        {int(row["step"]): float(row["total"]) for row in seen["curve"]}, rel=1e-3
    )

    final = read(unwatched, "reports/evaluation/experts.json")["models"]["experts/t1"]["metrics"]["AP"]
    assert final > 1 and scalars(project, "held_out/AP")[56] == pytest.approx(final, abs=0.01)
    shown = capsys.readouterr().err
    assert f"experts/t1: {final:.1f} AP at step 56, on 8 validation images" in shown
    assert re.search(r"56/56 .*loss \d", shown)


def test_after_a_restore_tensorboard_shows_the_restored_models_curve(unwatched, project):
    (project / "params.yaml").write_text(small_params(experts=["t1"]))
    expert.run(load_params(), "t1")
    redraw_restored("experts")
    assert list(scalars(project, "held_out/AP")) == [8]  # the model's own run is left alone
    shutil.copy(unwatched / CURVE, project / CURVE)  # as DVC's run cache would
    redraw_restored("experts")
    expected = {int(row["step"]): float(row["total"]) for row in curve(unwatched)}
    assert scalars(project, "loss/total") == pytest.approx(expected)


@pytest.mark.slow
def test_two_processes_share_the_scoring_and_log_the_whole_samples_ap(project):
    changes = CHANGES | {"runtime": {"processes": 2, "device": "cpu"}, "model": {"norm": "group"}}
    (project / "params.yaml").write_text(small_params(changes, experts=["t1"]))
    printed = shell(project, f"{sys.executable} {ROOT / 'src/stage.py'} expert t1")
    evaluate.run(load_params(), "experts")
    final = read(project, "reports/evaluation/experts.json")["models"]["experts/t1"]["metrics"]["AP"]
    assert final > 1 and printed.count(f"{final:.1f} AP at step 56, on 8 validation images") == 1


def test_a_diverged_training_leaves_its_curve_and_names_its_own_keys(project, monkeypatch):
    forward = Objective.forward

    def diverge(self, batch, fraction_done):
        terms = forward(self, batch, fraction_done)
        return terms | {"box": terms["box"] * torch.inf} if round(fraction_done * 56) == 5 else terms

    monkeypatch.setattr(Objective, "forward", diverge)
    with pytest.raises(
        UserError, match=r"step 6: .*Under experts.t1.train in params.yaml, .*`lr` \(now 0.005\)"
    ):
        expert.run(load_params(), "t1")
    assert [row["step"] for row in curve(project)] == ["2", "4", "5"]


def test_each_training_is_sent_to_the_section_that_overrides_its_settings():
    keys = ["carriers/step0/a", "carriers/step2/a", "controls/a/joint", "reciprocal/a/t1"]
    expected = ["carriers.a.train", "progressive.train", "progressive.train", "reciprocal.train"]
    assert list(map(_narrowest_section, keys)) == expected


def test_a_lost_validation_image_stops_the_scoring_and_not_the_training(project, capsys):
    (project / "params.yaml").write_text(small_params({"runtime": {"watch_steps": 2}}, experts=["t1"]))
    next(project.glob("data/generated/main/val/*.jpg")).unlink()
    expert.run(load_params(), "t1")
    assert capsys.readouterr().err.count("its AP is no longer logged") == 1 and (project / MODEL).exists()
