"""Timing a training by the batches that it takes, and then stopping it."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import psutil
import torch

from tgrd.data.batch import Batch
from tgrd.runtime.processes import World, sum_over_processes

_WARM_UP_STEPS = 3  # kernels are chosen, and the optimiser's state is made
_LEAST_STEPS, _MOST_STEPS = 2, 40  # that are timed
_LOADER_ROUNDS = 2  # a round is one batch from each worker
_LEAST_LOADED = 4
STEPS = 1000  # a training of this length outlasts the stopwatch


@dataclass(frozen=True)
class Measurement:
    """What one process of a training did. Its rates are for its own share of each batch."""

    peak_bytes: int
    total_bytes: int  # of its device
    rate: float  # images a second that the network trains on, if it never waits for them
    loader_rate: float  # images a second that the loader gives, if it never waits for the network
    workers: int
    batch_bytes: int  # of the largest batch's pixels


class Measured(BaseException):
    """This ends the training, which then writes nothing. Like an interrupt, it passes `except Exception`."""

    def __init__(self, measurement: Measurement) -> None:
        self.measurement = measurement


def stopwatch(batches: Iterator[Batch], world: World, passes: int, limit: float) -> Iterator[Batch]:
    """Time steps of `passes` batches for about `limit` seconds, then the loader, and raise `Measured`."""
    steps = images = batch_bytes = peak_bytes = 0
    seconds = 0.0
    while not _is_enough(steps - _WARM_UP_STEPS, seconds >= limit):
        for batch in islice(batches, passes):
            start = _now(world.device)
            yield batch
            if steps >= _WARM_UP_STEPS:
                seconds, images = seconds + _now(world.device) - start, images + len(batch)
            batch_bytes = max(batch_bytes, batch.pixels.nbytes)
            peak_bytes = max(peak_bytes, _used_bytes(world.device))
        steps += 1
    loader_rate = _loader_rate(batches, world)
    total_bytes = _total_bytes(world.device)
    raise Measured(
        Measurement(peak_bytes, total_bytes, images / seconds, loader_rate, world.workers, batch_bytes)
    )


def _is_enough(steps: int, is_time_up: bool) -> bool:
    """The processes decide together, or some would wait for the gradients of one that has stopped."""
    is_enough = steps >= _MOST_STEPS or (steps >= _LEAST_STEPS and is_time_up)
    return bool(sum_over_processes(torch.tensor([int(is_enough)])))


def _loader_rate(batches: Iterator[Batch], world: World) -> float:
    """The first three rounds are not timed: two were read ahead, and the third sets the workers going."""
    for _ in islice(batches, 3 * world.workers):
        pass
    start = _now(world.device)
    images = sum(map(len, islice(batches, max(_LEAST_LOADED, _LOADER_ROUNDS * world.workers))))
    return images / (_now(world.device) - start)


def _now(device: torch.device) -> float:
    """Return the time at which the device has done all that it was given."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    elif device.type == "mps":
        torch.mps.synchronize()
    return time.perf_counter()


def _used_bytes(device: torch.device) -> int:
    """CUDA records its peak. MPS and the CPU keep what a step has freed, so they still hold about theirs."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    return torch.mps.driver_allocated_memory() if device.type == "mps" else psutil.Process().memory_info().rss


def _total_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[1]
    return torch.mps.recommended_max_memory() if device.type == "mps" else psutil.virtual_memory().total
