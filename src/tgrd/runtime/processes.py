"""This process's place among those that torchrun started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import TypeVar

import torch
import torch.distributed as dist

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
        """Every process's items, in every process."""
        if self.size == 1:
            return items
        parts: list[list[T]] = [[] for _ in range(self.size)]
        dist.all_gather_object(parts, items)
        return [item for part in parts for item in part]


def single_world(runtime: Runtime) -> World:
    """This process on its own."""
    device = pick_device(runtime.device)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if runtime.workers != "auto":
        return World(device, runtime.workers)
    if device.type == "cpu":  # workers would take cores from the model
        return World(device)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return World(device, min(8, cores // int(os.environ.get("LOCAL_WORLD_SIZE", "1"))))


@contextmanager
def join_world(runtime: Runtime) -> Iterator[World]:
    """This process among the others, if torchrun started it."""
    world = single_world(runtime)
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        yield world
        return
    dist.init_process_group("nccl" if world.device.type == "cuda" else "gloo", timeout=timedelta(hours=1))
    yield replace(world, rank=dist.get_rank(), size=dist.get_world_size())
    dist.destroy_process_group()
