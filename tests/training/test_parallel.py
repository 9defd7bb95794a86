import shutil
import socket

import pytest
import torch
from safetensors.torch import load_file

from tests.projects.running import read, run_here, shell, small_params, small_project
from tests.source_dependencies import ROOT
from tests.training import runs
from tgrd.config.training import Runtime
from tgrd.runtime.processes import single_world
from tgrd.stages.launch import torchrun_command

pytestmark = pytest.mark.slow


def test_two_processes_give_the_weights_of_one(tmp_path):
    single = runs.every_objective(tmp_path, single_world(Runtime(device="cpu")))
    torchrun = " ".join(torchrun_command(Runtime(processes=2)))
    shell(ROOT, f"{torchrun} -m tests.training.runs parallel {tmp_path}")
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in (0, 1))
    for case, weights in single.items():
        start = runs.objective_of(*case, runs.shapes(tmp_path).classes, norm="group").state_dict()
        moved = max((weights[name] - start[name]).abs().max().item() for name in weights)
        assert moved > 1e-4, case
        torch.testing.assert_close(first[case], second[case], rtol=0, atol=0)
        torch.testing.assert_close(
            first[case], weights, rtol=0, atol=moved / 100, msg=lambda text, case=case: f"{case} {text}"
        )


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    changes = {
        "model": {"norm": "group"},
        "train": {"precision": "fp32", "optimizer": "sgd"},
        "progressive": {"afd": {"adaptors": "fitted"}},
        "evaluate": {"batch_size": 3},
    }
    return run_here(
        small_project(tmp_path_factory.mktemp("alone") / "project", changes, experts=["t1"])
    ), changes


@pytest.mark.xdist_group("nodes")
def test_two_nodes_finish_a_stage(alone, tmp_path):
    project = shutil.copytree(
        alone[0], tmp_path / "project", ignore=shutil.ignore_patterns(".resume", "step1")
    )
    (project / "twice.sh").write_text('"$@" & "$@" && wait $!')
    with socket.create_server(("127.0.0.1", 0)) as free:
        runtime = {"nodes": 2, "launcher": "sh twice.sh", "rendezvous": f"127.0.0.1:{free.getsockname()[1]}"}
    (project / "params.yaml").write_text(small_params(alone[1] | {"runtime": runtime}, experts=["t1"]))
    shell(project, "python src/stage.py progressive retinanet 1")
    weights = [
        load_file(folder / "models/carriers/step1/retinanet.safetensors") for folder in (project, alone[0])
    ]
    torch.testing.assert_close(*weights, rtol=0, atol=3e-5)


@pytest.mark.xdist_group("nodes")
def test_sharded_evaluation_counts_each_image_once(alone, tmp_path):
    project = shutil.copytree(alone[0], tmp_path / "project", ignore=shutil.ignore_patterns("carriers.json"))
    (project / "params.yaml").write_text(
        small_params(alone[1] | {"runtime": {"processes": 2}}, experts=["t1"])
    )
    shell(project, "python src/stage.py evaluate carriers")
    sharded, whole = (read(folder, "reports/evaluation/carriers.json") for folder in (project, alone[0]))
    assert sharded == whole
    assert whole["models"]["carriers/step1/retinanet"]["metrics"]["AR100"] > 0
