"""The paper's pipeline on each kind of make-believe GPU."""

import csv
import shutil
from dataclasses import replace

import pytest
import torch
from safetensors.torch import load_file

from tests.gpu.make_believe import A100, APPLE, T4, make_believe
from tests.gpu.running import PRECISION, commands_of, run, run_and_interrupt
from tests.projects.running import read, small_params, small_project
from tgrd.config import paths

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("gpu")]
EXPERTS = ("t1", "t2", "t3", "t4")  # one of each family
ON_A_GPU = {
    "expert",
    "carrier",
    "label",
    "evaluate",
    "idtd",
    "progressive",
    "fidelity",
    "control",
    "reciprocal",
}
COMMON = {
    "generate": {"main": {"train": 24, "val": 4}},
    "runtime": {"workers": 0, "watch_images": 2},
    "train": {"epoch_images": 8},
    "partition": {"images": "shards", "labels": "own", "calibration": 0.2},
    "label": {"scales": [1.0, 1.5], "least_boxes": 1},
    "idtd": {"fit_images": 4, "eval_images": 4},
    "reciprocal": {"epochs": 1},
}
OWN = {  # between them, the GPUs take both sides of most choices
    A100: {"model": {"variant": "mmdetection", "norm": "frozen"}, "train": {"optimizer": "sgd"}},
    T4: {
        "carriers": {"retinanet": {"family": "faster_rcnn"}},
        "train": {"ema": 0.9},
        "runtime": {"accumulate": 2},
        "plan": {"order": "replan"},
        "progressive": {"schedule": "continuous", "teachers": "visited", "afd": {"adaptors": "fitted"}},
    },
    APPLE: {"idtd": {"fit": "gradient", "steps": 2}, "reciprocal": {"carrier_classes": "lacking"}},
}


def changes_for(gpu, **more):
    changes = {}
    for part in (COMMON, OWN[gpu], more):
        for section, keys in part.items():
            changes[section] = changes.get(section, {}) | keys
    return changes


def copy_with(project, folder, gpu, **more):
    """Copy a finished project, without its resume state and with some other parameters."""
    shutil.copytree(project, folder, ignore=shutil.ignore_patterns(".resume", "src", ".git"))
    (folder / "params.yaml").write_text(small_params(changes_for(gpu, **more), EXPERTS))
    return folder


def first_loss(project, key):
    with (project / paths.curve(key)).open() as file:
        return float(next(csv.DictReader(file))["total"])


@pytest.fixture(scope="module")
def finished(gpu, tmp_path_factory):
    """A finished project, and the kinds of stage that ran a network on the GPU."""
    project = small_project(tmp_path_factory.mktemp("gpu") / "project", changes_for(gpu), experts=EXPERTS)
    used = set()
    with make_believe(gpu) as machine:
        for command in commands_of(project):
            machine.calls.clear()
            assert run(project, command) == 0, command
            used |= {command.split()[0]} if machine.calls["conv2d"] else set()
    return project, used


def test_every_stage_that_runs_a_network_runs_it_on_the_gpu(finished):
    project, used = finished
    assert used == ON_A_GPU and read(project)


def test_each_kind_of_training_starts_at_the_loss_that_it_has_on_a_cpu(gpu, finished, tmp_path):
    changes = {"runtime": {"device": "cpu", "watch_images": 0}, "train": {"precision": "fp32"}}
    on_cpu = copy_with(finished[0], tmp_path / "project", gpu, **changes)
    trainings = {
        "reciprocal retinanet t3": "reciprocal/retinanet/t3",
        "control retinanet together": "controls/retinanet/together",
        "progressive retinanet 1": "carriers/step1/retinanet",
        **{f"expert {name}": f"experts/{name}" for name in EXPERTS},
    }
    for command, key in trainings.items():
        assert run(on_cpu, command) == 0
        assert first_loss(finished[0], key) == pytest.approx(first_loss(on_cpu, key), rel=0.1), key


def test_an_interrupted_training_goes_on_to_the_same_weights(gpu, finished, tmp_path, capsys):
    changes = {"runtime": {"checkpoint_seconds": 0, "workers": 1}, "reciprocal": {"epochs": 5}}
    whole, resumed = (
        copy_with(finished[0], tmp_path / name, gpu, **changes) for name in ("whole", "resumed")
    )
    command, model = "reciprocal retinanet t1", paths.model("reciprocal/retinanet/t1")
    with make_believe(gpu):
        assert run(whole, command) == 0
        run_and_interrupt(resumed, command, at_step=8)
        assert run(resumed, command) == 0
    said = capsys.readouterr().err
    assert "resuming after step 8" in said and f"{PRECISION[gpu]}, 1 process" in said
    found, start = load_file(resumed / model), load_file(whole / paths.model("experts/t1"))
    torch.testing.assert_close(found, load_file(whole / model), rtol=0, atol=0)
    assert not found["backbone.fpn.layer_blocks.0.0.weight"].equal(
        start["backbone.fpn.layer_blocks.0.0.weight"]
    )


def test_three_exclusive_gpus_train_on_two_to_the_weights_of_a_cpu(tmp_path, capfd):
    plain = {"model": {"norm": "group"}, "train": {"precision": "fp32", "optimizer": "sgd"}}
    plain |= {"progressive": {"afd": {"adaptors": "fitted"}}, "runtime": {"workers": 0, "watch_images": 2}}
    project = small_project(tmp_path / "project", plain, experts=["t1"])
    commands = commands_of(project)
    command, model = "progressive retinanet 1", project / paths.model("carriers/step1/retinanet")
    for earlier in commands[: commands.index(command) + 1]:
        assert run(project, earlier) == 0
    wanted = load_file(model)
    shutil.rmtree(project / ".resume")
    with make_believe(replace(T4, count=3, is_exclusive=True)):
        assert run(project, command) == 0
    assert "(make-believe T4), fp32, 2 processes" in capfd.readouterr().err
    torch.testing.assert_close(load_file(model), wanted, rtol=0, atol=3e-5)
