"""Watching a training: its AP on a sample of images that it does not train on, and TensorBoard.

The launcher attaches this to every training. It changes no result, so it is in no stage's `deps`.
"""

import copy
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cached_property

import numpy as np
import torch

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.config import paths
from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections
from tgrd.detectors.base import Detector
from tgrd.detectors.inference import detect
from tgrd.evaluation.scoring import score
from tgrd.runtime.device import pick_precision
from tgrd.runtime.processes import World
from tgrd.stages.board import Board, scalars_of
from tgrd.training.curve import Curve
from tgrd.training.loop import count_parts
from tgrd.training.watching import Training, Watcher


@contextmanager
def monitor(training: Training, student: Detector) -> Iterator[Watcher]:
    """Yield a watcher for every process. They share the scoring, and the first one logs."""
    scorer = _Scorer(training, student)
    with closing(Board(training.key)) as board:

        def watch(done: int, curve: Curve) -> None:
            scalars = {} if curve.pending else scalars_of(curve.rows[-1])
            is_due = done % training.runtime.watch_steps == 0 or done == training.schedule.steps
            if is_due and (ap := scorer.ap(done)) is not None:
                scalars["held_out/AP"] = ap
            if training.world.is_first:
                board.log(done, scalars)

        yield watch


class _Scorer:
    def __init__(self, training: Training, student: Detector) -> None:
        self._training, self._student = training, student
        self._is_on = training.runtime.watch_images > 0

    @cached_property
    def _sample(self) -> tuple[str, Dataset]:
        """The partition's holdout images if it kept any, else validation images; the same each time."""
        kind, images = "holdout", Dataset.load(paths.split("holdout"))
        if not len(images):
            kind, images = "validation", Dataset.load(paths.split("val"))
        chosen = np.random.default_rng(0).permutation(len(images))[: self._training.runtime.watch_images]
        return kind, images.take(np.sort(chosen)).with_classes(self._student.classes)

    def ap(self, done: int) -> float | None:
        """Return the AP in the first process. After a failure in any process, all stop scoring."""
        if not self._is_on:
            return None
        key, world = self._training.key, self._training.world
        try:
            own: list[Detections | str] = list(self._detect_share())
        except (UserError, OSError, MemoryError, RuntimeError) as error:  # such as a full GPU
            own = [str(error)]
        shares = world.gather(own)
        if failures := [share for share in shares if isinstance(share, str)]:
            note(f"warning: {key} goes on, but its AP is no longer logged: {failures[0]}")
            self._is_on = False
            return None
        if not (shares and world.is_first):
            return None
        kind, images = self._sample
        ap = score(images, _joined([share for share in shares if isinstance(share, Detections)])).get("AP")
        if ap is not None:
            note(f"{key}: {ap:.1f} AP at step {done}, on {len(images)} {kind} images")
        return ap

    def _detect_share(self) -> Iterator[Detections]:
        """Predict this process's images with a copy of the student, whose mode and norms stay untouched."""
        training, world, (_, images) = self._training, self._training.world, self._sample
        own = np.array_split(np.arange(len(images)), world.size)[world.rank]
        if not len(own):
            return
        student, settings = copy.deepcopy(self._student), training.schedule.settings
        vars(student).pop("features", None)  # a compiled one would still run the original
        per_pass = settings.batch_size // count_parts(settings, world, training.runtime)
        dtype = pick_precision(settings.precision, world.device)
        with torch.autocast(
            world.device.type, dtype, enabled=world.device.type != "cpu" and dtype != torch.float32
        ):
            alone = World(world.device, world.workers)
            found = detect(student, images.take(own), alone, batch_size=per_pass, label="scoring")
        yield Detections(found.classes, own[found.images], found.boxes, found.scores, found.labels)


def _joined(shares: list[Detections]) -> Detections:
    columns = zip(*((share.images, share.boxes, share.scores, share.labels) for share in shares), strict=True)
    return Detections(shares[0].classes, *map(np.concatenate, columns))
