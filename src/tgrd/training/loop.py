"""The training loop."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import asdict
from typing import Any

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from tgrd.common.errors import UserError
from tgrd.common.progress import note, progress
from tgrd.config.training import Runtime, Train
from tgrd.data.batch import Batch
from tgrd.data.dataset import Dataset
from tgrd.data.loading import stream
from tgrd.runtime.device import pick_precision
from tgrd.runtime.processes import World
from tgrd.training.batches import TrainingBatches
from tgrd.training.curve import Curve
from tgrd.training.optimizer import Handover, Optimizer
from tgrd.training.resume import Checkpoint
from tgrd.training.watching import Training, Watcher


class Diverged(UserError):
    """A training's loss or weights are no longer finite."""


def train(
    objective: nn.Module,
    batches: TrainingBatches,
    training: Training,
    checkpoint: Checkpoint,
    handover: Handover | None = None,
    watchers: Sequence[Watcher] = (),
) -> Curve:
    """Minimise the sum of the terms that `objective(batch, fraction_done)` returns, in place.

    Goes on from `checkpoint` if it holds state, to the same weights as an uninterrupted run.
    `handover` comes with what the schedule's earlier part left, and is left with what its next part needs.
    Each of the `watchers` is called after every step.
    """
    schedule, world = training.schedule, training.world
    dtype = pick_precision(schedule.settings.precision, world.device)
    objective.to(world.device, memory_format=torch.channels_last).train()  # type: ignore[call-overload]
    optimizer = Optimizer(objective, schedule.settings, world.device, dtype)
    handover = {} if handover is None else handover
    optimizer.take_over(handover)
    handover.clear()

    start, curve = 0, Curve()
    if state := checkpoint.load():
        start, curve = state["step"], Curve(**state["curve"])
        objective.load_state_dict(state["weights"])
        note(f"{training.key}: resuming after step {start} of {schedule.steps}")
        if start == schedule.steps:
            handover.update(state.get("handover", {}))
            return curve
        optimizer.load_state_dict(state["optimizer"])
    if world.is_first:
        checkpoint.tidy()

    def progress_at(done: int) -> dict[str, Any]:
        return {"step": done, "weights": objective.state_dict(), "curve": asdict(curve)}

    saved_at = time.monotonic()
    for done in _steps(_parallel(objective, world), optimizer, batches, training, curve, start):
        for watcher in watchers:
            watcher(done, curve)
        is_due = time.monotonic() - saved_at >= training.runtime.checkpoint_seconds
        if world.is_first and done < schedule.steps and (is_due or checkpoint.is_asked_for()):
            checkpoint.save({**progress_at(done), "optimizer": optimizer.state_dict()})
            saved_at = time.monotonic()

    if schedule.after:
        handover.update(optimizer.hand_over())
    optimizer.finish()
    if not all(parameter.isfinite().all() for parameter in objective.parameters()):
        raise Diverged(f"{training.key}: the last step left weights that are not finite.")
    if world.is_first:
        checkpoint.save({**progress_at(schedule.steps), "handover": handover}, finished=True)
    return curve


def _steps(
    model: nn.Module,
    optimizer: Optimizer,
    batches: TrainingBatches,
    training: Training,
    curve: Curve,
    start: int,
) -> Iterator[int]:
    """Take the steps from `start` on, add each to the curve, and yield how many are done."""
    schedule, world, passes = training.schedule, training.world, training.runtime.accumulate
    dtype, steps = pick_precision(schedule.settings.precision, world.device), range(start, schedule.steps)
    keys = ((schedule.before + step, world.rank * passes + part) for step in steps for part in range(passes))
    loaded = stream(batches, keys, world.device, world.workers)
    for step in (bar := progress(steps, training.key, schedule.steps, start, delay=0)):
        _seed_step(world.device, hash((batches.seed, schedule.before + step, world.rank)))
        means: dict[str, float] = {}
        for part in range(passes):
            batch = next(loaded)
            is_synced = part == passes - 1 or not isinstance(model, DistributedDataParallel)
            with nullcontext() if is_synced else model.no_sync():  # type: ignore[operator]
                with torch.autocast(world.device.type, dtype, enabled=dtype != torch.float32):
                    terms = model(batch, schedule.fraction_done(step))
                losses = torch.stack(list(terms.values())) / passes
                optimizer.backward(losses.sum())
            for name, value in zip(terms, losses.tolist(), strict=True):
                _require_finite(name, value, f"{training.key}, step {step + 1}", batch, batches.dataset)
                means[name] = means.get(name, 0.0) + value
        optimizer.step(schedule.before + step, schedule.lr(step))
        curve.add(step + 1, schedule.steps, schedule.lr(step), means)
        bar.set_postfix_str(f"loss {curve.latest_total(step + 1):.3g}", refresh=False)
        yield step + 1


def count_parts(settings: Train, world: World, runtime: Runtime) -> int:
    """Count the equal slices of a step's global batch: one for each pass of each process."""
    parts = world.size * runtime.accumulate
    if settings.batch_size % parts:
        raise UserError(
            f"train.batch_size ({settings.batch_size}) must be a multiple of the number of processes "
            f"({world.size}) times runtime.accumulate ({runtime.accumulate}). Change one of the two."
        )
    return parts


def _parallel(objective: nn.Module, world: World) -> nn.Module:
    if world.size == 1:
        return objective
    has_live_norm = any(isinstance(part, nn.BatchNorm2d) and part.training for part in objective.modules())
    if world.device.type == "cuda" and has_live_norm:
        from timm.layers import convert_sync_batchnorm  # torch's would drop the activation in timm's norms

        convert_sync_batchnorm(objective).train()
    # Buffers are either constant or norm statistics, of which the first process's are kept.
    return DistributedDataParallel(objective, broadcast_buffers=False)


def _seed_step(device: torch.device, seed: int) -> None:
    """Anything random in a model, such as dropout, then depends on the step alone."""
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        torch.cuda.manual_seed(seed)
    elif device.type == "mps":
        torch.mps.manual_seed(seed)


def _require_finite(name: str, value: float, where: str, batch: Batch, dataset: Dataset) -> None:
    if not math.isfinite(value):
        images = ", ".join(str(dataset.path(index)) for index in batch.indices if index >= 0)
        raise Diverged(f"{where}: the loss term {name!r} is {value} on the images {images}.")
