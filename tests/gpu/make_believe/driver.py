"""What torch answers about the machine's GPUs, while the make-believe one is installed."""

import functools
import threading
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import torch
import torch.distributed as dist

from tests.gpu.make_believe.hardware import CPU
from tests.gpu.make_believe.operations import Operations


@contextmanager
def installed(machine):
    replacements = _cuda(machine) | _nccl(machine) if machine.gpu.kind == "cuda" else _mps(machine)
    with ExitStack() as stack:
        stack.callback(machine.close)
        for (owner, name), replacement in replacements.items():
            # torch's compiler knows these functions by their names, and wants each to be its own object.
            stack.enter_context(patch.object(owner, name, _disguised(replacement, getattr(owner, name))))
        stack.enter_context(patch.object(threading.Thread, "start", _starting_with(machine)))
        stack.enter_context(patch("torch._C._group_tensors_by_device_and_dtype", _grouping(machine)))
        stack.enter_context(Operations(machine))
        yield


def _disguised(replacement, original):
    """A replacement that is not a function is the answer to every call."""

    @functools.wraps(original)
    def answer(*args, **kwargs):
        return replacement(*args, **kwargs) if callable(replacement) else replacement

    return answer


def _cuda(machine):
    gpu = machine.gpu

    def set_device(device):
        machine.current = machine.resolve(device).index
        machine.open_context(machine.resolve(device))

    def free_and_total(device="cuda"):
        machine.open_context(machine.resolve(device))
        return gpu.memory - machine.allocated, gpu.memory

    answers = {
        "is_available": True,
        "device_count": len(machine.visible),
        "current_device": lambda: machine.current,
        "set_device": set_device,
        "get_device_name": gpu.name,
        "get_device_capability": (gpu.generation, 0),
        "get_device_properties": SimpleNamespace(name=gpu.name, major=gpu.generation, minor=0),
        "get_arch_list": ["sm_70", "sm_80"],
        "is_bf16_supported": True,
        "is_current_stream_capturing": False,
        "synchronize": None,
        "mem_get_info": free_and_total,
        "max_memory_allocated": lambda *_: machine.peak,
        "reset_peak_memory_stats": lambda *_: setattr(machine, "peak", machine.allocated),
    }
    # A DataLoader asks these before it pins memory.
    pinning = {"is_available": True, "current_accelerator": None}
    pinning |= {"current_device_index": 0, "set_device_index": None}
    return {(torch.cuda, name): answer for name, answer in answers.items()} | {
        (torch.accelerator, name): answer for name, answer in pinning.items()
    }


def _nccl(machine):
    """The processes are real, and gloo joins them. Each norm keeps to its own process's statistics."""
    start, reduce = dist.init_process_group, dist.all_reduce

    def all_reduce(tensor, *args, **kwargs):
        if tensor.is_cpu:
            machine.refuse("NCCL takes only tensors on the GPU")
        return reduce(tensor, *args, **kwargs)

    return {
        (dist, "is_nccl_available"): True,
        (dist, "init_process_group"): lambda backend, **options: start("gloo", **options),
        (dist, "get_backend"): "nccl",
        (dist, "all_reduce"): all_reduce,
        (torch.nn.SyncBatchNorm, "forward"): torch.nn.BatchNorm2d.forward,
    }


def _mps(machine):
    return {
        (torch.backends.mps, "is_available"): True,
        (torch.mps, "manual_seed"): None,
        (torch.mps, "synchronize"): None,
        (torch.mps, "empty_cache"): None,
        (torch.mps, "driver_allocated_memory"): lambda: machine.peak,
        (torch.mps, "recommended_max_memory"): machine.gpu.memory,
    }


def _starting_with(machine):
    """A mode of torch holds in one thread only, so each new thread enters its own."""
    start = threading.Thread.start

    def start_with_gpu(thread):
        run = thread.run

        def run_with_gpu():
            with Operations(machine):
                run()

        thread.run = run_with_gpu
        start(thread)

    return start_with_gpu


def _grouping(machine):
    """Optimisers sort their tensors by device in C++, which would find them all on the CPU."""

    def group(lists, with_indices=False):
        groups = {}
        for index, first in enumerate(lists[0]):
            grouped, indices = groups.setdefault((first.device, first.dtype), ([[] for _ in lists], []))
            indices += [index] * with_indices
            for into, tensors in zip(grouped, lists, strict=True):
                into += tensors[index : index + 1]
            for tensor in (tensors[index] for tensors in lists if tensors and tensors[index] is not None):
                if tensor.device != first.device and (tensor.device, tensor.numel()) != (CPU, 1):
                    machine.refuse("a weight, its gradient and its state must be on one device")
        return groups

    return group
