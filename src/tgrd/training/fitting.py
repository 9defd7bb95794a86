"""What every training stage does with its objective: train it, and write the model and its curve."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np
import torch

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.config.training import Overrides, Train
from tgrd.data.batch import Batch
from tgrd.data.dataset import Dataset
from tgrd.detectors import model_file
from tgrd.detectors.base import History, Teacher
from tgrd.runtime.allocator import keeping_freed_memory
from tgrd.runtime.device import PRECISIONS, describe_device, pick_precision
from tgrd.runtime.processes import World, join_world
from tgrd.training.batches import MakeBatches, TrainingBatches
from tgrd.training.code import loaded_sources
from tgrd.training.compiling import compiled_features
from tgrd.training.curve import Curve
from tgrd.training.loop import Diverged, count_parts, train
from tgrd.training.objective import Objective
from tgrd.training.optimizer import Handover
from tgrd.training.resume import Checkpoint, checkpoint_name, fingerprint, note_model
from tgrd.training.schedule import Schedule, count_steps
from tgrd.training.watching import Training, Watcher, watching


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
    part: Callable[[Schedule], Schedule] = lambda whole: whole,
    handover: Handover | None = None,
    teachers: Sequence[str] = (),
) -> None:
    """Train for `epochs`, or for the `part` of them that follows the one which left `handover`."""
    student = objective.student
    data = data.with_classes(student.classes)
    if not data.has_instance(data.classes).any():
        raise UserError(f"{key}: none of its {len(data)} training images holds an object of its classes.")
    settings = params.train.resolved(student.spec.family, overrides)
    schedule = part(Schedule(settings, count_steps(epochs, len(data), settings)))
    handover = dict(handover or {})
    student.set_image_size(settings.image_size)
    with join_world(params.runtime) as world:
        training, section = Training(key, schedule, world, params.runtime), _narrowest_section(key)
        with watching(training, student) as watchers:
            curve = run_training(
                training, objective, data, seed, handover=handover, section=section, watchers=watchers
            )
        if world.is_first:
            student.history = History(
                teachers=tuple(teachers), steps=schedule.steps, images=schedule.steps * settings.batch_size
            )
            write_outputs(key, student, curve, handover)
            note_model(Path(params.runtime.resume_dir), key, paths.model(key))


def _narrowest_section(key: str) -> str:
    """Name the section of params.yaml that sets this training's `train` keys, and the fewest others'."""
    group, *_, name = key.split("/")
    if group == "experts" or key.startswith("carriers/step0/"):
        return f"{group}.{name}.train"
    return "reciprocal.train" if group == "reciprocal" else "progressive.train"


def run_training(
    training: Training,
    objective: Objective,
    data: Dataset,
    seed: int,
    make_batches: MakeBatches = TrainingBatches,
    handover: Handover | None = None,
    section: str = "train",
    watchers: Sequence[Watcher] = (),
    drawn_from: object = None,
) -> Curve:
    """Prepare the objective and train it in place, going on from this same training's checkpoint.

    `section` is where params.yaml holds this training's settings, for the advice after a divergence.
    `drawn_from` is anything besides `data` that decides the batches, so that a change in it starts anew.
    """
    key, schedule, world, runtime = training.key, training.schedule, training.world, training.runtime
    identity = fingerprint(
        (schedule, seed, objective, drawn_from), data, [objective, *objective.teachers], loaded_sources()
    )
    checkpoint = Checkpoint(Path(runtime.resume_dir), checkpoint_name(key, identity))

    settings, detectors = schedule.settings, (objective.student, *objective.teachers)
    dtype, parts = pick_precision(settings.precision, world.device), count_parts(settings, world, runtime)
    note(
        f"{key}: {len(data.classes)} classes, {len(data)} images, {schedule.steps} steps on "
        f"{describe_device(world.device)}, {PRECISIONS[dtype]}, {world.size} process{'es' * (world.size > 1)}"
    )
    if world.device.type != "cpu" and dtype != torch.float32 and settings.batch_size % (2 * parts) == 0:
        parts *= 2  # preparing is in fp32, where an image takes twice the memory
    is_mixed = len(np.unique(data.sizes, axis=0)) > 1
    with _explaining_failures(key, section, settings), keeping_freed_memory(world.device):
        for detector in detectors:
            detector.to(world.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        first = make_batches(data, settings, seed, parts)
        objective.prepare(_first_passes(first, objective.preparing_steps, world))
        with compiled_features(detectors, is_mixed) if runtime.compile else nullcontext():
            batches = make_batches(data, settings, seed, count_parts(settings, world, runtime))
            return train(objective, batches, training, checkpoint, handover, watchers)


def _first_passes(batches: TrainingBatches, steps: int, world: World) -> Iterator[Batch]:
    """This process's share of the first steps' images, one part at a time."""
    own = batches.parts // world.size
    for step in range(steps):
        for part in range(world.rank * own, (world.rank + 1) * own):
            yield batches[step, part].to(world.device)


@contextmanager
def _explaining_failures(key: str, section: str, settings: Train) -> Iterator[None]:
    try:
        with explaining_memory(key):
            yield
    except Diverged as error:
        raise Diverged(
            f"{error} Under {section} in params.yaml, set a lower `lr` (now {settings.lr:g}), more "
            f"`warmup_steps` (now {settings.warmup_steps}), a `clip`, or `precision: fp32`."
        ) from None


@contextmanager
def explaining_memory(key: str) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if "out of memory" not in str(error):  # MPS has no class of error for it
            raise
        raise UserError(
            f"{key}: the device ran out of memory. Double runtime.accumulate, which keeps the batch size "
            "and the finished work, or lower train.image_size."
        ) from None


def write_outputs(key: str, detector: Teacher, curve: Curve, handover: Handover | None = None) -> None:
    model_file.save(detector, paths.model(key), handover)
    curve.write(paths.curve(key))
