"""A make-believe GPU. It computes on the CPU, and refuses what CUDA or MPS would refuse.

    with make_believe(A100) as machine:
        load("model.pt").predict("photo.jpg")  # `auto` now picks cuda:0
    assert machine.calls["conv2d"]

Threads and Python processes that start within the block see the same GPUs.

    hardware.py    The kinds of GPU, and which tensors are on one
    rules.py       What is refused
    precision.py   Autocast and TF32
    operations.py  Every call of torch passes through here
    driver.py      What torch.cuda, torch.mps and torch.distributed answer

It cannot show speed, true memory use, a kernel's own bugs or rounding, a kernel that MPS lacks, a race
between streams, NCCL, statistics that norms share between processes, `torch.compile`, or a wrong device
inside a backward pass.
"""

import json
import os
import tempfile
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from unittest.mock import patch

from tests.gpu.make_believe.driver import installed
from tests.gpu.make_believe.hardware import A100, APPLE, T4, Gpu, Machine

__all__ = ["A100", "APPLE", "T4", "Gpu", "make_believe"]

_VARIABLE = "MAKE_BELIEVE_GPU"
_HERE = Path(__file__).parent


@contextmanager
def make_believe(gpu):
    """Give this machine the GPU. A refusal fails the block even if the code under test catches it."""
    with tempfile.TemporaryDirectory() as folder:
        path = [str(_HERE / "startup"), str(_HERE.parents[2]), os.environ.get("PYTHONPATH")]
        variables = {
            "CUDA_VISIBLE_DEVICES": ",".join(map(str, range(gpu.count))),
            _VARIABLE: json.dumps([asdict(gpu), folder]),
            "PYTHONPATH": os.pathsep.join(filter(None, path)),
        }
        with patch.dict(os.environ, variables), installed(machine := Machine(gpu, Path(folder))):
            yield machine
        refusals = machine.take_refusals()
        assert not refusals, f"The GPU refused something, and the error was caught:\n{refusals}"


def as_in_parent():
    """Return the context that gives a child process the GPU of the block that started it."""
    gpu, folder = json.loads(os.environ[_VARIABLE])
    return installed(Machine(Gpu(**gpu), Path(folder)))
