"""This process's place among those that torchrun started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import TypeVar

import torch
import torch.distributed as dist

from tgrd.common.cores import count_cores
from tgrd.common.errors import UserError
from tgrd.config.training import Runtime
from tgrd.runtime.device import pick_device

T = TypeVar("T")


@dataclass(frozen=True)
class World:
    device: torch.device
    workers: int = 0  # loader processes of each member
    rank: int = 0
    size: int = 1

    @property
    def is_first(self) -> bool:
        """The first process writes the outputs."""
        return self.rank == 0

    def gather(self, items: list[T]) -> list[T]:
        """Return every process's items, in every process."""
        if self.size == 1:
            return items
        parts: list[list[T]] = [[] for _ in range(self.size)]
        dist.all_gather_object(parts, items)
        return [item for part in parts for item in part]


def sum_over_processes(values: torch.Tensor) -> torch.Tensor:
    """Return the sum of every process's tensor on the CPU. All processes must call it."""
    if not (dist.is_available() and dist.is_initialized()):
        return values
    total = values.to("cuda" if dist.get_backend() == "nccl" else "cpu", copy=True).contiguous()
    dist.all_reduce(total)
    return total.cpu()


def count_processes(runtime: Runtime, batch_size: int | None = None) -> int:
    """Count the processes on each machine.

    `auto` is one for each GPU where NCCL can join them, which it cannot on Windows. For a training it is the
    most that can share its `batch_size` equally.
    """
    wanted = runtime.processes
    if wanted != "auto" and runtime.nodes > 1:  # this machine may only be the one that starts the others
        return wanted
    kind = pick_device(runtime.device, is_long=True).type
    if wanted == "auto":
        most = torch.cuda.device_count() if kind == "cuda" and _has_nccl() else 1
        return most if batch_size is None else runtime.most_sharing(batch_size, most)
    if kind != "cpu" and wanted > (gpus := torch.cuda.device_count() if kind == "cuda" else 1):
        raise UserError(
            f"runtime.processes is {wanted}, but each needs a GPU and this machine has {gpus}. Use auto."
        )
    return wanted


def _has_nccl() -> bool:
    return dist.is_available() and dist.is_nccl_available()


def single_world(runtime: Runtime) -> World:
    """This process on its own."""
    device = pick_device(runtime.device, is_long=True)
    if device.type == "cuda":
        try:
            torch.cuda.set_device(device)
        except RuntimeError as error:
            raise UserError(
                f"{device} cannot be used: {str(error).splitlines()[0]}. See with nvidia-smi whether another "
                "program holds it, and choose other GPUs with CUDA_VISIBLE_DEVICES."
            ) from None
    return World(device, count_workers(runtime, device, int(os.environ.get("LOCAL_WORLD_SIZE", "1"))))


def count_workers(runtime: Runtime, device: torch.device, processes: int) -> int:
    """Count the loader's workers of each of a machine's processes."""
    if runtime.workers != "auto":
        return runtime.workers
    if device.type == "cpu":  # workers would take cores from the model
        return 0
    return min(8, count_cores() // processes)


@contextmanager
def join_world(runtime: Runtime) -> Iterator[World]:
    """This process among the others, if torchrun started it."""
    world = single_world(runtime)
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        yield world
        return
    backend = "nccl" if world.device.type == "cuda" and _has_nccl() else "gloo"
    dist.init_process_group(backend, timeout=timedelta(hours=1))
    yield replace(world, rank=dist.get_rank(), size=dist.get_world_size())
    dist.destroy_process_group()
