"""Machines with GPUs, as torch and nvidia-smi describe them."""

from unittest import mock

import pytest
import torch
import yaml

from tests.projects.running import small_params
from tgrd.common.errors import UserError
from tgrd.common.files import write_json
from tgrd.config import paths
from tgrd.config.params import parse_params
from tgrd.config.training import Runtime
from tgrd.data.batch import send
from tgrd.runtime import nvidia, processes
from tgrd.runtime.device import pick_device, pick_precision
from tgrd.stages.launch import torchrun_command
from tgrd.stages.stage_runtime import runtime_for

CUDA_13 = ["sm_75", "sm_80", "sm_86", "sm_90", "sm_100", "sm_120", "compute_120"]
CUDA_12 = ["sm_50", "sm_60", "sm_70", "sm_75", "sm_80", "sm_86", "sm_90"]


@pytest.fixture
def machine(monkeypatch):
    def describe(gpus, driver="580.65.06", build="13.0", starts=True, kernels=CUDA_13):
        """`gpus` holds each one's compute capability."""
        for name in ("CUDA_VISIBLE_DEVICES", "LOCAL_RANK", "LOCAL_WORLD_SIZE"):
            monkeypatch.delenv(name, raising=False)
        rows = "".join(f"Some GPU, {driver}, {major}.{minor}\n" for major, minor in gpus)
        monkeypatch.setattr(nvidia.shutil, "which", lambda name: name if driver else None)
        monkeypatch.setattr(nvidia.subprocess, "run", lambda *_, **__: mock.Mock(stdout=rows))
        monkeypatch.setattr(torch.version, "cuda", build)
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: bool(starts and build and gpus))
        monkeypatch.setattr(torch.cuda, "device_count", lambda: len(gpus) if build else 0)
        monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: kernels)
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda gpu: gpus[_number(gpu)])
        monkeypatch.setattr(processes, "_has_nccl", lambda: True)

    return describe


def _number(gpu):
    return gpu if isinstance(gpu, int) else gpu.index


@pytest.mark.parametrize(
    ("description", "message"),
    [
        ({"gpus": [(8, 0)] * 4, "driver": "535.104.05", "starts": False}, r"4 GPUs.*580.*not 535.*whl/cu126"),
        ({"gpus": [(8, 0)] * 4, "driver": None, "starts": False}, r"4 GPUs.*driver 580 or later"),
        ({"gpus": [(8, 0)], "driver": "470.57", "starts": False}, r"Update the driver.\nTo use the CPU"),
        ({"gpus": [(8, 0)], "starts": False}, r"cannot start CUDA. Restart"),
        ({"gpus": [(8, 9)], "build": None}, r"built without CUDA.*whl/cu130"),
        ({"gpus": [(6, 1)], "build": None}, r"built without CUDA.*whl/cu126"),
        ({"gpus": [(8, 6), (7, 0)]}, r"GPU 1 has compute capability 7.0.*whl/cu126"),
        ({"gpus": [(12, 0)], "build": "12.6", "kernels": CUDA_12}, r"capability 12.0.*whl/cu130"),
    ],
)
def test_gpus_that_cannot_be_used_stop_a_run_with_the_cure(machine, description, message, capsys):
    machine(**description)
    for start in (torchrun_command, processes.single_world, lambda _: pick_device("cuda")):
        with pytest.raises(UserError, match=f"(?s){message}"):
            start(Runtime())
    assert torchrun_command(Runtime(device="cpu")) is None
    assert pick_device() == torch.device("cpu")  # for a prediction
    assert capsys.readouterr().err.startswith("warning: running on the CPU. ")


def test_gpus_that_the_user_hides_do_not_stop_a_run(machine, monkeypatch):
    machine([(8, 9)], build=None)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "-1")
    assert pick_device(is_long=True) == torch.device("cpu")


def test_each_usable_gpu_gets_a_process(machine, monkeypatch):
    machine([(8, 9), (7, 5), (13, 0)])
    assert "--nproc-per-node=3" in torchrun_command(Runtime())
    with pytest.raises(UserError, match="processes is 4, but each needs a GPU and this machine has 3"):
        torchrun_command(Runtime(processes=4))
    with pytest.raises(UserError, match="no cuda:3"):
        pick_device("cuda:3")
    monkeypatch.setattr(processes, "_has_nccl", lambda: False)  # Windows
    assert torchrun_command(Runtime()) is None


def params_with(changes):
    return parse_params(yaml.safe_load(small_params({"train": {"batch_size": 16}} | changes)))


@pytest.mark.parametrize(
    ("gpus", "stage", "changes", "wanted"),
    [
        *((gpus, "expert t1", {}, wanted) for gpus, wanted in {2: 2, 3: 2, 5: 4, 6: 4, 7: 4, 8: 8}.items()),
        (8, "carrier retinanet", {"runtime": {"accumulate": 4}}, 4),
        (8, "expert t1", {"runtime": {"nodes": 4, "launcher": "srun"}}, 4),
        (8, "expert t1", {"experts": {"t1": {"train": {"batch_size": 6}}}}, 6),
        (8, "expert t3", {"experts": {"t1": {"train": {"batch_size": 6}}}}, 8),
        (4, "control retinanet joint", {"progressive": {"train": {"batch_size": 9}}}, 3),
        (4, "reciprocal retinanet t3", {"train": {"families": {"faster_rcnn": {"batch_size": 7}}}}, 1),
        (8, "merge train", {"merge": {"method": "auto", "graft": {"train": {"batch_size": 12}}}}, 4),
        (3, "evaluate experts", {}, 3),
        (3, "expert t1", {"runtime": {"processes": 3}}, 3),
    ],
)
def test_auto_takes_the_most_gpus_that_share_the_batch(machine, gpus, stage, changes, wanted, capsys):
    machine([(8, 0)] * gpus)
    assert runtime_for(params_with(changes), *stage.split()).processes == wanted
    assert (f"on {wanted} of the {gpus} GPUs" in capsys.readouterr().err) == (wanted < gpus)


@pytest.mark.parametrize(("first_flops", "wanted"), [(8.7e9, 1), (28.6e9, 4)], ids=["yolov8n", "yolov8s"])
def test_auto_gives_a_nano_models_merge_one_gpu(machine, first_flops, wanted, tmp_path, monkeypatch):
    machine([(8, 0)] * 4)
    monkeypatch.chdir(tmp_path)
    write_json(paths.MERGE_PLAN, {"first_flops": first_flops, "compute": 1.6})
    assert runtime_for(params_with({}), "merge", "train").processes == wanted


def test_processes_on_unlike_gpus_share_the_oldest_ones_precision(machine, monkeypatch):
    machine([(8, 9), (7, 5)])
    assert pick_precision("auto", pick_device()) == torch.bfloat16
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    assert pick_precision("auto", pick_device()) == torch.float16


@pytest.mark.parametrize(("kind", "blocks"), [("cuda", False), ("mps", True), ("cpu", True)])
def test_only_copies_to_cuda_do_not_block(kind, blocks):
    tensor = mock.Mock()
    send(tensor, torch.device(kind))
    tensor.to.assert_called_once_with(torch.device(kind), non_blocking=not blocks)
