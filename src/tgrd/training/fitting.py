"""What every training stage does with its objective: train it, and write the model and its curve."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

import torch

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.config.training import Overrides, Runtime
from tgrd.data.dataset import Dataset
from tgrd.detectors import model_file
from tgrd.detectors.base import History, Teacher
from tgrd.runtime.processes import World, join_world
from tgrd.training.batches import MakeBatches, TrainingBatches
from tgrd.training.code import loaded_sources
from tgrd.training.curve import Curve
from tgrd.training.loop import train
from tgrd.training.objective import Objective
from tgrd.training.resume import Checkpoint, fingerprint
from tgrd.training.schedule import Schedule, count_steps

_PREPARING_BATCHES = 8


def seed_training(seed: int, key: str) -> int:
    """Seed the new weights of one training, and return the seed of its data order."""
    own = int.from_bytes(hashlib.sha256(f"{seed} {key}".encode()).digest()[:4])
    torch.manual_seed(own)
    return own


def fit(
    params: Params,
    key: str,
    objective: Objective,
    data: Dataset,
    *,
    seed: int,
    epochs: float,
    overrides: Overrides,
    window: tuple[float, float] = (0.0, 1.0),
    teachers: Sequence[str] = (),
) -> None:
    student = objective.student
    data = data.with_classes(student.classes)
    if not data.has_instance(data.classes).any():
        raise UserError(f"{key}: none of its {len(data)} training images holds an object of its classes.")
    settings = params.train.resolved(student.spec.family, overrides)
    schedule = Schedule(settings, count_steps(epochs, len(data), settings), window)
    student.set_image_size(settings.image_size)
    with join_world(params.runtime) as world:
        curve = run_training(key, objective, data, schedule, seed, world, params.runtime)
        if world.is_first:
            student.history = History(
                teachers=tuple(teachers), steps=schedule.steps, images=schedule.steps * settings.batch_size
            )
            write_outputs(key, student, curve)


def run_training(
    key: str,
    objective: Objective,
    data: Dataset,
    schedule: Schedule,
    seed: int,
    world: World,
    runtime: Runtime,
    make_batches: MakeBatches = TrainingBatches,
) -> Curve:
    """Prepare the objective and train it in place, going on from this same training's checkpoint."""
    identity = fingerprint(
        (schedule, seed, objective), data, [objective, *objective.teachers], loaded_sources()
    )
    checkpoint = Checkpoint(Path(runtime.resume_dir), f"{key.replace('/', '-')}-{identity}")

    note(f"{key}: {len(data.classes)} classes, {len(data)} images, {schedule.steps} steps")
    for detector in (objective.student, *objective.teachers):
        detector.to(world.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    batches = make_batches(data, schedule.settings, seed, 1)
    objective.prepare(batches[step, 0].to(world.device) for step in range(_PREPARING_BATCHES))
    if runtime.compile:  # the backbone and neck; losses have shapes that follow the data
        for detector in (objective.student, *objective.teachers):
            detector.features = torch.compile(detector.features)  # type: ignore[method-assign]
    return train(objective, data, schedule, seed, world, runtime, checkpoint, key, make_batches)


def write_outputs(key: str, detector: Teacher, curve: Curve) -> None:
    model_file.save(detector, paths.model(key))
    curve.write(paths.curve(key))
