"""Telling others how a training goes. Nothing that watches it can change its result."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass

from tgrd.config import paths
from tgrd.config.training import Runtime
from tgrd.detectors.base import Detector
from tgrd.runtime.processes import World
from tgrd.training.curve import Curve
from tgrd.training.schedule import Schedule


@dataclass(frozen=True)
class Training:
    """Which training this is, how long it lasts, and where it runs."""

    key: str  # see `paths.model`
    schedule: Schedule
    world: World
    runtime: Runtime


Watcher = Callable[[int, Curve], None]  # gets the number of steps done, and the curve so far
MakeWatcher = Callable[[Training, Detector], AbstractContextManager[Watcher]]

# The launcher adds the monitor. If a stage imported it, an edit to the scoring would retrain every model.
EXTRA_WATCHERS: list[MakeWatcher] = []


@contextmanager
def watching(training: Training, student: Detector) -> Iterator[list[Watcher]]:
    """Yield this process's watchers of one training. Only the first process writes the curve."""
    with ExitStack() as stack:
        watchers = [stack.enter_context(_growing_curve(training))] if training.world.is_first else []
        yield watchers + [stack.enter_context(make(training, student)) for make in EXTRA_WATCHERS]


@contextmanager
def _growing_curve(training: Training) -> Iterator[Watcher]:
    """Write the curve at each new row. If the training fails, add the steps since the last row."""
    last_step, so_far = 0, Curve()

    def write() -> None:
        with suppress(OSError):  # a full disk stops no training; the write at its end reports it
            so_far.write(paths.curve(training.key))

    def watch(done: int, curve: Curve) -> None:
        nonlocal last_step, so_far
        last_step, so_far = done, curve
        if not curve.pending:
            write()

    try:
        yield watch
    except Exception:
        so_far.end_row(last_step, training.schedule.lr(last_step - 1))
        write()
        raise
