"""Each kind of merge on each kind of make-believe GPU."""

import functools
import shutil
from dataclasses import replace

import pytest
import torch
from safetensors.torch import load_file

from tests.gpu.make_believe import A100, T4, make_believe
from tests.gpu.running import PRECISION, commands_of, run, run_and_interrupt
from tests.importing.cases import NAMES, assert_same_detections, draw_dataset
from tests.merging.made_up import IMAGES, edit, lively, photos, rows_of, saved
from tests.projects.running import read
from tgrd import api
from tgrd.importing.any import load_teacher

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("gpu")]
TRAIN = "merge train"
RECIPES = ("graft", "distil", "retrain", "small", "learn")
BRIEF = {
    "merge": {recipe: {"steps": [2, 2]} for recipe in RECIPES} | {"branch_sizes": [[0.1, 1]]},
    "train": {"warmup_steps": 0},
    "runtime": {"workers": 0},
    "label": {"least_boxes": 1, "threshold": 0.1, "scales": [1.0, 1.25]},  # untrained models are seldom sure
}
WITH_A_DECOY = {"merge": {"small": {"steps": [16, 16]}, "learn": {"steps": [16, 16]}}}
KINDS = {  # the models, the data, the options, and the method that is to run
    "a join that is checked": ("yolo fcos", "photos", {"method": "join"}, "join"),
    "a YOLO's branch": ("yolo donor", "photos", {"method": "graft"}, "graft"),
    "another family's branch": ("yolo fcos", "photos", {"method": "graft"}, "graft"),
    "a branch on another family": ("fcos donor", "photos", {"method": "graft"}, "graft"),
    "a donor's small branches": ("nano donor", "photos", {"method": "graft"}, "graft"),
    "small branches": ("nano", "squares", {"method": "graft", "background": "photos"}, "graft"),
    "an improved class": ("colours", "squares", {"improve": NAMES[:1]}, "graft"),
    "distilling": ("yolo donor", "photos", {"method": "distil"}, "distil"),
    "distilling into a student": (
        "yolo donor",
        "photos",
        {"method": "distil", "student": "fcos.safetensors"},
        "distil",
    ),
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    models = {
        "yolo": ("yolo", "ab"),
        "donor": ("yolo", "cde"),
        "fcos": ("fcos", "fg"),
        "colours": ("yolo", NAMES),
    }
    for name, (family, classes) in models.items():
        saved(lively(family, classes), folder / f"{name}.safetensors")
    saved(lively("yolov8n", "ab", (64, 64)), folder / "nano.safetensors")
    photos(folder / "photos", count=6)
    draw_dataset(folder / "squares", count=10)
    return folder


def merge(files, project, kind, **more):
    models, data, options, _ = KINDS[kind]
    options = options | {name: files / options[name] for name in ("background", "student") if name in options}
    models = [files / f"{name}.safetensors" for name in models.split()]
    return api.merge(models, files / data, out=project, batch_size=4, **options | more)


@pytest.fixture(scope="module")
def planned(files, tmp_path_factory):
    """Give a function that copies a kind's project, with few steps, and returns the stages left to run."""

    @functools.cache
    def original(kind):
        project = tmp_path_factory.mktemp("planned") / "project"
        merge(files, project, kind, no_run=True)
        edit(project, BRIEF)
        commands = commands_of(project, "check")
        return project, commands[commands.index("partition") + 1 :]

    def copy(kind, project, *changes):
        source, commands = original(kind)
        edit(shutil.copytree(source, project), *changes)
        return commands

    return copy


@pytest.mark.parametrize("kind", KINDS)
def test_a_merge_trains_on_the_gpu_and_its_model_opens_on_a_cpu(gpu, kind, files, planned, tmp_path, capsys):
    project, (models, _, _, method) = tmp_path / "project", KINDS[kind]
    commands = planned(kind, project, WITH_A_DECOY if kind == "small branches" else {})
    with make_believe(gpu) as machine:
        for command in commands:
            assert run(project, command) == 0, command
    result, merged = read(project, "merge.json"), load_teacher(project / "merged.safetensors")
    assert result["method"] == method and machine.calls["conv2d"]
    assert (f"{PRECISION[gpu]}, 1 process" in capsys.readouterr().err) == (method != "join")
    assert len(result["candidates"]) > 1 or kind != "small branches"
    assert all(weight.isfinite().all() for weight in merged.state_dict().values())
    if method != "distil":
        first = load_teacher(files / f"{models.split()[0]}.safetensors")
        kept = [name for name in first.classes if name != NAMES[0]]
        assert_same_detections(rows_of(first, IMAGES[0], kept), rows_of(merged, IMAGES[0], kept), least=3)


def join(gpu, project, models, data=None):
    api.merge(models, data, out=project, method="join", no_run=True)
    commands = commands_of(project, "check" if data else "join")
    with make_believe(gpu):
        for command in commands[commands.index("merge_step plan") :]:
            assert run(project, command) == 0, command
    return read(project, "merge.json")


def test_the_stock_check_finds_a_correct_join_the_same_whatever_tf32_rounds(files, tmp_path):
    models = [
        saved(lively(kind, name), tmp_path / f"{name}.safetensors")
        for kind, name in (("yolov8n", "a"), ("yolo", "b"))
    ]
    stock = join(A100, tmp_path / "project", models, files / "photos")["stock"]
    assert stock["differs"] == [] and stock["compared"] > 0


def test_a_join_needs_no_images(gpu, files, tmp_path):
    result = join(gpu, tmp_path / "project", [files / "yolo.safetensors", files / "donor.safetensors"])
    assert list(result["classes"]) == list("abcde") and (tmp_path / "project/merged.pt").is_file()


def weights_of(project):
    (model,) = project.glob("models/carriers/step*/merged.safetensors")
    return load_file(model)


def test_an_interrupted_merge_goes_on_to_the_same_weights(gpu, planned, tmp_path, capsys):
    whole, resumed = tmp_path / "whole", tmp_path / "resumed"
    longer = {"merge": {"small": {"steps": [10, 10]}}}
    commands = planned("small branches", whole, longer, {"runtime": {"checkpoint_seconds": 0}})
    with make_believe(gpu):
        for command in commands[: commands.index(TRAIN)]:
            assert run(whole, command) == 0
        shutil.copytree(whole, resumed)
        assert run(whole, TRAIN) == 0
        run_and_interrupt(resumed, TRAIN, at_step=4)
        assert run(resumed, TRAIN) == 0
    assert "resuming after step 4" in capsys.readouterr().err
    torch.testing.assert_close(weights_of(resumed), weights_of(whole), rtol=0, atol=0)


def test_the_whole_command_works_on_three_exclusive_gpus(files, planned, tmp_path):
    project = tmp_path / "project"
    planned("a YOLO's branch", project)
    with make_believe(replace(A100, count=3, is_exclusive=True)):
        assert merge(files, project, "a YOLO's branch").method == "graft"
    assert "(make-believe A100), bf16, 1 process" in (project / "merge.log").read_text()


def test_a_small_branch_starts_alike_on_one_gpu_and_on_two(planned, tmp_path):
    """At so low a rate, the trained weights are still those that pruning chose."""
    still = {"steps": [1, 1], "train": {"lr": 1e-12, "precision": "fp32"}}
    changes = {"merge": {"small": still | {"norm": "frozen"}, "learn": still | {"norm": "frozen"}}}
    single, double = tmp_path / "single", tmp_path / "double"
    commands = planned("small branches", single, changes, {"runtime": {"processes": 1}})
    with make_believe(replace(T4, count=2)):
        for command in commands[: commands.index(TRAIN)]:
            assert run(single, command) == 0
        edit(shutil.copytree(single, double), {"runtime": {"processes": 2}})
        assert run(single, TRAIN) == run(double, TRAIN) == 0
    torch.testing.assert_close(weights_of(double), weights_of(single), rtol=1e-2, atol=1e-3)
