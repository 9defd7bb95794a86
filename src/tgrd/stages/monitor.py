"""Watching a training: its AP on a sample of held-out images, and TensorBoard.

The launcher attaches this to every training. It changes no result, so it is in no stage's `deps`.
"""

import copy
import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.config import paths
from tgrd.data.dataset import Dataset
from tgrd.detectors.inference import detect
from tgrd.evaluation.scoring import score
from tgrd.runtime.processes import World
from tgrd.training.curve import Curve
from tgrd.training.loop import count_parts
from tgrd.training.watching import Training, Watcher


@contextmanager
def monitor(training: Training) -> Iterator[Watcher]:
    watcher = _Monitor(training)
    try:
        yield watcher
    finally:
        watcher.close()


class _Monitor:
    def __init__(self, training: Training) -> None:
        self._training = training
        self._is_scoring = training.runtime.watch_images > 0
        self._has_tensorboard = importlib.util.find_spec("tensorboard") is not None
        self._writer: Any = None

    def __call__(self, done: int, curve: Curve) -> None:
        training = self._training
        scalars = {}
        if not curve.pending:
            row = curve.rows[-1]
            scalars = {f"loss/{name}": row[name] for name in row if name not in ("step", "lr")}
            scalars["lr"] = row["lr"]
        is_due = done % training.runtime.watch_steps == 0 or done == training.schedule.steps
        if is_due and self._is_scoring and (ap := self._held_out_ap(done)) is not None:
            scalars["held_out/AP"] = ap
        if scalars and self._has_tensorboard:
            self._log(done, scalars)

    def close(self) -> None:
        if self._writer:
            self._writer.close()

    @cached_property
    def _sample(self) -> tuple[str, Dataset]:
        """Held-out training images if the partition kept any, else validation images; the same each time."""
        kind, images = "held-out", Dataset.load(paths.split("holdout"))
        if not len(images):
            kind, images = "validation", Dataset.load(paths.split("val"))
        chosen = np.random.default_rng(0).permutation(len(images))[: self._training.runtime.watch_images]
        return kind, images.take(np.sort(chosen)).with_classes(self._training.student.classes)

    def _held_out_ap(self, done: int) -> float | None:
        key = self._training.key
        try:
            kind, images = self._sample
            ap = self._score(images) if len(images) else None
        except (UserError, OSError, MemoryError, RuntimeError) as error:  # such as a full GPU
            note(f"warning: {key} goes on, but its AP is no longer logged: {error}")
            self._is_scoring = False
            return None
        if ap is not None:
            note(f"{key}: {ap:.1f} AP at step {done}, on {len(images)} {kind} images")
        return ap

    def _score(self, images: Dataset) -> float | None:
        """Score a copy of the student, so that neither its mode nor its norms' statistics are touched."""
        training = self._training
        student = copy.deepcopy(training.student)
        vars(student).pop("features", None)  # a compiled one would still run the original
        alone = World(training.world.device, training.world.workers)
        parts = count_parts(training.schedule.settings, training.world, training.runtime)
        per_pass = training.schedule.settings.batch_size // parts
        return score(images, detect(student, images, alone, batch_size=per_pass, label="scoring")).get("AP")

    def _log(self, done: int, scalars: dict[str, float]) -> None:
        try:
            if self._writer is None:
                from torch.utils.tensorboard import SummaryWriter

                # What an earlier run logged from this step on is hidden, so a resumed run draws one line.
                self._writer = SummaryWriter(str(paths.TENSORBOARD / self._training.key), purge_step=done)
            for name, value in scalars.items():
                self._writer.add_scalar(name, value, done)
            self._writer.flush()
        except OSError as error:
            note(f"warning: {self._training.key} goes on, but is no longer logged for TensorBoard: {error}")
            self._has_tensorboard, self._writer = False, None
