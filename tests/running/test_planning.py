"""The order of the stages, their cost, and the hardware that each gets."""

import contextlib
import json
import shutil

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.projects.running import small_params
from tests.running.projects import project_of
from tgrd.cli import main
from tgrd.config.params import load_params, parse_params
from tgrd.config.society import Generated
from tgrd.config.training import Runtime
from tgrd.data.shapes import generate
from tgrd.diagnosis.pipeline import training_commands
from tgrd.projects.render import load_preset, render
from tgrd.projects.scaffold import write_project
from tgrd.running import hardware
from tgrd.running.dry_run import describe
from tgrd.running.graph import longest_chain, out_of_date
from tgrd.running.hardware import shares
from tgrd.running.planning import Run
from tgrd.running.sbatch import parse_options, resources
from tgrd.running.stage import Stage
from tgrd.stages.work import Work, work
from tgrd.tracking.project import locked_project


@pytest.fixture(scope="module")
def coco(tmp_path_factory):
    project, values = tmp_path_factory.mktemp("coco") / "project", load_preset("coco")
    values["datasets"]["main"]["path"] = "coco"
    write_project(project, render(values))
    with contextlib.chdir(project), locked_project() as repo:
        return out_of_date(repo, load_params(), [])


def test_the_longest_chain_starts_first_and_experts_are_scored_before_carriers_learn(coco):
    names = [stage.name for stage in coco]
    assert all(names.index(need) < place for place, stage in enumerate(coco) for need in stage.needs)
    later = [name for name in names if name.startswith(("progressive", "control", "reciprocal"))]
    assert later[0].endswith("-from0") and names.index("evaluate@experts") < names.index(later[0])
    chain = longest_chain(coco)
    assert [stage.kind for stage in chain if stage.work.total][1:] == [*["progressive"] * 4, "reciprocal"]
    assert chain[0].chain == 12 * 3 + 4 * 12 * 3.5 + 12 * 7


@pytest.mark.parametrize(
    ("scope", "trainings", "passes"),
    [  # over an epoch: 3 for a training, 0.5 for a teacher's features, 1.5 for its head
        ("claim", 10, CLAIM := 4 * 12 * 3 + 12 * 3 + 48 * 3.5 + 48 * 5),
        ("paper", 24, PAPER := CLAIM + 12 * 3 + 48 * 3.5 + 48 * 5 + 8 * 12 * 7),
        ("all", 28, PAPER + 2 * 48 * 3 + 2 * 48 * 5),
    ],
)
def test_a_dry_run_gives_each_scopes_cost(tmp_path, monkeypatch, capsys, scope, trainings, passes):
    monkeypatch.chdir(tmp_path)
    generate(Generated(train=10, val=2, size=32), tmp_path / "shapes")
    assert main(["init", "run", "--preset", "coco", "--data", "shapes", "--scope", scope]) == 0
    monkeypatch.chdir("run")
    assert main(["run", "--dry-run", "-S", "train.epoch_images=118000"]) == 0
    printed, hours = capsys.readouterr().out, passes * 118_000 * 0.45 / 50 / 3600
    assert f"Trainings: {trainings}." in printed and f"about {hours:.0f} GPU-hours" in printed
    assert len(training_commands(load_params())) == trainings
    if scope == "claim":  # with no epoch_images, an epoch is the dataset
        assert main(["run", "--dry-run"]) == 0
        assert f"up to {(4 * 12 + 12 + 48 + 48) * 10:,} images" in capsys.readouterr().out


def test_a_dry_run_takes_an_epochs_images_from_the_stage_then_the_family_then_train():
    train = {"epoch_images": 1, "families": {"retinanet": {"epoch_images": 100}}}
    changes = {"train": train, "progressive": {"train": {"epoch_images": 10_000}}}
    params = parse_params(yaml.safe_load(small_params(changes)))
    for command, images in {"expert t3": 1, "expert t1": 100, "control retinanet joint": 10_000}.items():
        own = work(params, *command.split())
        printed = describe(Run([], params), [Stage(command, "", (), True, own)])
        assert f"up to {own.epochs * images:,.0f} images" in printed


def test_a_dry_run_does_not_count_an_image_that_skip_bad_leaves_out(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    generate(Generated(train=10, val=2, size=32), tmp_path / "shapes")
    labels = json.loads((file := next(tmp_path.glob("shapes/**/*train*.json"))).read_text())
    labels["annotations"][0]["bbox"] = ["a", "b", "c", "d"]
    file.write_text(json.dumps(labels))
    init = ["init", "run", "--preset", "coco", "--data", "shapes", "--scope", "claim"]
    assert main([*init, "--skip-bad"]) == 0
    monkeypatch.chdir("run")
    assert main(["run", "--dry-run"]) == 0
    assert f"up to {(4 * 12 + 12 + 48 + 48) * 9:,} images" in capsys.readouterr().out


def test_a_merges_stages_get_a_gpu(tmp_path):
    stages = {"merge": "src/tgrd", "expert": "src/tgrd/runtime", "plan": "src/tgrd/method"}
    project = project_of(tmp_path)
    entries = {name: {"cmd": "true", "deps": [code]} for name, code in stages.items()}
    (project / "dvc.yaml").write_text(json.dumps({"stages": entries}))
    with contextlib.chdir(project), locked_project() as repo:
        found = out_of_date(repo, load_params(), [])
    assert {stage.name for stage in found if stage.uses_device} == {"merge", "expert"}


def test_an_nvidia_smi_that_is_absent_or_hangs_lists_no_gpu(tmp_path, monkeypatch):
    program, sleep = tmp_path / "nvidia-smi", shutil.which("sleep")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert hardware.visible_gpus() == []
    program.write_text("#!/bin/sh\necho 'GPU 0: T4'\necho 'GPU 1: T4'\n")
    program.chmod(0o755)
    assert hardware.visible_gpus() == ["0", "1"]
    program.write_text(f"{program.read_text()}exec {sleep} 20\n")
    monkeypatch.setattr(hardware, "_LISTING_SECONDS", 0.2)
    assert hardware.visible_gpus() == []


@settings(derandomize=True, deadline=None)
@given(gpus=st.integers(0, 9), cores=st.integers(1, 64), jobs=st.integers(2, 12))
def test_shares_overlap_only_when_there_are_more_jobs_than_gpus_or_cores(gpus, cores, jobs):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CUDA_VISIBLE_DEVICES", ",".join(f"GPU-{number}" for number in range(gpus)) or "-1")
        patch.setenv("TGRD_CORES", str(cores))
        patch.delenv("OMP_NUM_THREADS", raising=False)
        own = shares(jobs, Runtime(), 16)
        assert len(shares(None, Runtime(), 16)) == max(1, gpus)
        assert len(shares(None, Runtime(device="cpu", threads=2), 16)) == max(1, cores // 2)
    assert len(own) == jobs and sum(int(share["OMP_NUM_THREADS"]) for share in own) <= max(cores, jobs)
    taken = [name for share in own for name in share.get("CUDA_VISIBLE_DEVICES", "").split(",") if name]
    assert len(taken) == (
        jobs * {0: 1, 1: 1, 2: 2, 3: 2, 4: 4}[gpus // jobs] if gpus else 0
    )  # 3 cannot share 16
    assert len(set(taken)) == min(len(taken), gpus)


@pytest.mark.parametrize(
    ("given_", "single"),
    [
        ("--gres=gpu:a100:4", "--gres=gpu:a100:1"),
        ("--gres gpu:8,scratch:100", "--gres=gpu:1,scratch:100"),
        ("--gres=gpu:v100", "--gres=gpu:v100"),
        ("--gpus-per-node h100:2", "--gpus-per-node=h100:1"),
        ("-G 16", "-G1"),
    ],
)
def test_a_stage_of_one_process_asks_for_one_gpu_of_the_same_type(given_, single):
    options = parse_options([*given_.split(), "--mem-per-gpu=8G", "-c", "6", "-p", "long"])

    def asked(kind, uses_device):
        return resources(Stage(kind, kind, (), uses_device, Work(), 0), Runtime(), options, with_gpus=True)[
            2:
        ]

    assert asked("evaluate", True) == options
    assert asked("idtd", True) == [single, "--mem-per-gpu=8G", "-c6", "-plong"]
    assert asked("plan", False) == ["--gres=scratch:100"] * ("scratch" in single) + ["-c6", "-plong"]
