"""A trajectory's stages, each reading what the one before wrote."""

import contextlib
import csv
import shutil

import pytest
import torch

from tests.projects.running import run_here, small_params, small_project
from tgrd.config import paths
from tgrd.config.params import load_params
from tgrd.detectors.model_file import load, load_handover
from tgrd.stages import control, plan, progressive
from tgrd.training import loop

pytestmark = pytest.mark.xdist_group("trajectory")
ONE_RUN = {"schedule": "continuous", "grow": "at_once", "epochs": 0.6}


@pytest.fixture(scope="module")
def society(tmp_path_factory):
    project = small_project(tmp_path_factory.mktemp("society") / "project")
    for stage in ("generate", "dataset", "partition", "expert", "carrier", "label", "idtd"):
        run_here(project, stage)
    return project


@pytest.fixture
def project(society, tmp_path):
    with contextlib.chdir(shutil.copytree(society, tmp_path / "copy")):
        yield tmp_path / "copy"


def travel(project, **changes):
    (project / "params.yaml").write_text(small_params(changes))
    params = load_params()
    plan.run(params)
    for step in "12":
        progressive.run(params, "retinanet", step)
    return params


def are_equal(first, second):
    ours, theirs = (load(paths.model(key)).state_dict() for key in (first, second))
    return all(torch.equal(tensor, theirs[name]) for name, tensor in ours.items())


@pytest.mark.parametrize(
    ("train", "turns"),
    [
        ({"optimizer": "adamw", "ema": 0.9, "warmup_steps": 7}, "equal_steps"),
        ({"optimizer": "sgd", "ema": 0.0, "schedule": "step"}, "equal_shares"),
    ],
)
def test_one_schedule_with_no_distillation_is_joint_training_bit_for_bit(project, train, turns):
    params = travel(project, train=train, progressive=ONE_RUN | {"turns": turns, "afd": {"weight": 0.0}})
    control.run(params, "retinanet", "joint")
    assert are_equal("carriers/step2/retinanet", "controls/retinanet/joint")
    assert not are_equal("carriers/step1/retinanet", "controls/retinanet/joint")
    assert not load_handover(paths.model("carriers/step2/retinanet"))


def test_a_step_that_had_finished_before_a_kill_still_hands_over(project, monkeypatch):
    (project / "params.yaml").write_text(small_params({"progressive": ONE_RUN, "train": {"ema": 0.9}}))
    plan.run(load_params())
    progressive.run(load_params(), "retinanet", "1")
    file = paths.model("carriers/step1/retinanet")
    assert load_handover(file)
    written = file.read_bytes()
    file.unlink()
    monkeypatch.setattr(loop, "stream", None)  # it must not train again
    progressive.run(load_params(), "retinanet", "1")
    assert file.read_bytes() == written


def test_a_head_that_grows_keeps_the_other_layers_moments(project, monkeypatch):
    settings = ONE_RUN | {"grow": "stepwise"}
    travel(project, progressive=settings, train={"ema": 0.9})
    kept = load(paths.model("carriers/step2/retinanet")).state_dict()
    first = paths.model("carriers/step1/retinanet")
    assert len(load(first).classes) < len(load(paths.model("carriers/step2/retinanet")).classes)

    monkeypatch.setattr(progressive, "load_handover", lambda path: {})
    shutil.rmtree(".resume")
    progressive.run(load_params(), "retinanet", "2")
    afresh = load(paths.model("carriers/step2/retinanet")).state_dict()
    assert not all(torch.equal(tensor, afresh[name]) for name, tensor in kept.items())


@pytest.mark.parametrize(("teachers", "counts"), [("current", [1, 1]), ("visited", [1, 2])])
def test_visited_experts_go_on_teaching(project, monkeypatch, teachers, counts):
    objectives, real = [], progressive.fit

    def fit(params, key, objective, *arguments, **options):
        objectives.append(objective)
        real(params, key, objective, *arguments, **options)

    monkeypatch.setattr(progressive, "fit", fit)
    travel(project, progressive={"teachers": teachers})
    assert [len(objective.teachers) for objective in objectives] == counts
    with paths.curve("carriers/step2/retinanet").open() as file:
        assert all(float(row["afd"]) > 0 for row in csv.DictReader(file))
