"""Short trainings that tests repeat under other conditions. Also a script, for tests that need processes."""

import gc
import os
import random
import signal
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import torch

from tests.made_up import tiny_detector
from tgrd.config.method import Afd, Reciprocal
from tgrd.config.society import Generated
from tgrd.config.training import Runtime, Train
from tgrd.data.shapes import generate
from tgrd.method.progressive import FeatureDistillation
from tgrd.method.reciprocal import ReciprocalTransfer
from tgrd.readers.source import read_source
from tgrd.runtime.processes import join_world, single_world
from tgrd.training import loop
from tgrd.training.batches import TrainingBatches
from tgrd.training.optimizer import Optimizer
from tgrd.training.resume import Checkpoint
from tgrd.training.schedule import Schedule
from tgrd.training.watching import Training

SETTINGS = Train(
    image_size=(64, 64), batch_size=4, precision="fp32", warmup_steps=0, zoom=0.2, shift=0.1, clip=10
)
PAIRS = [("retinanet", "faster_rcnn"), ("fcos", "gfl"), ("faster_rcnn", "fcos"), ("gfl", "retinanet")]
KILLED_STEPS, CHECKPOINT_EVERY = 60, 3


def shapes(folder):
    if not (folder / "shapes").exists():
        generate(Generated(train=14, val=1, size=64, forms=2, colours=2), folder / "shapes")
    return read_source(folder / "shapes").splits["train"]


def objective_of(kind, student, teacher, classes, **architecture):
    torch.manual_seed(0)
    expert, other = (
        tiny_detector(student, classes[:2], **architecture),
        tiny_detector(teacher, classes, **architecture),
    )
    if kind == "progressive":
        return FeatureDistillation(expert.with_classes(classes), [other], Afd())
    return ReciprocalTransfer(
        expert.with_classes(classes), expert, other, Reciprocal(carrier_classes="lacking")
    )


def trained(objective, data, folder, name, steps=3, settings=SETTINGS, world=None, **runtime):
    runtime = Runtime(device="cpu", **runtime)
    world = world or single_world(runtime)
    batches = TrainingBatches(data, settings, 0, loop.count_parts(settings, world, runtime))
    training = Training("training", Schedule(settings, steps), world, runtime)
    curve = loop.train(objective, batches, training, Checkpoint(folder, name))
    return objective.state_dict(), curve


def every_objective(folder, world):
    """With group norm: batch statistics on a CPU are each process's own."""
    data = shapes(folder)
    return {
        (kind, *pair): trained(
            objective_of(kind, *pair, data.classes, norm="group"),
            data,
            folder,
            f"{kind}{pair}{world.size}",
            world=world,
        )[0]
        for kind in ("progressive", "reciprocal")
        for pair in PAIRS
    }


def long_objective(data):
    return objective_of("reciprocal", "faster_rcnn", "retinanet", data.classes, roi_samples=8)


def long_run(folder, name):
    """Logs each step, and counts time in steps so that the checkpoint interval is exact."""
    data, log, step = shapes(folder), folder / f"{name}.log", Optimizer.step
    log.touch()

    def logged(self, number, lr):
        step(self, number, lr)
        with log.open("a") as file:
            file.write(f"{number}\n")

    clock = SimpleNamespace(monotonic=lambda: len(log.read_text().split()))
    settings = SETTINGS.model_copy(update={"optimizer": "adamw", "lr": 1e-3, "ema": 0.9})
    objective = long_objective(data)
    with mock.patch.object(Optimizer, "step", logged), mock.patch.object(loop, "time", clock):
        weights, curve = trained(
            objective, data, folder / name, name, KILLED_STEPS, settings, checkpoint_seconds=CHECKPOINT_EVERY
        )
    torch.save((weights, curve.rows), folder / f"{name}.result")


def kill_ten_times(folder):
    """Each child is killed a random moment after a random number of steps."""
    draw, log = random.Random(0), folder / "killed.log"
    log.touch()
    # Whatever these import, such as torch's compiler, the twelve children need not.
    Optimizer(long_objective(shapes(folder)), SETTINGS, torch.device("cpu"), torch.float32)
    gc.freeze()
    for name, kill in [("whole", False), *[("killed", True)] * 10, ("killed", False)]:
        wanted = len(log.read_text().split()) + draw.randint(1, 5)
        if (child := os.fork()) == 0:
            try:
                long_run(folder, name)
            finally:
                os._exit(0)
        if kill:
            for _ in range(12_000):
                if len(log.read_text().split()) >= wanted:
                    break
                time.sleep(0.005)
            time.sleep(draw.uniform(0, 0.03))
            os.kill(child, signal.SIGKILL)
        assert os.WIFSIGNALED(os.waitpid(child, 0)[1]) == kill


if __name__ == "__main__":
    torch.set_num_threads(1)
    if sys.argv[1] == "kill":
        kill_ten_times(Path(sys.argv[2]))
    else:
        with join_world(Runtime(device="cpu")) as joined:
            torch.save(
                every_objective(Path(sys.argv[2]), joined), Path(sys.argv[2]) / f"rank{joined.rank}.pt"
            )
