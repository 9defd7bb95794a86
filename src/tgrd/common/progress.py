"""Progress and notes, on standard error and from the first process only."""

import os
import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def _is_quiet() -> bool:
    return os.environ.get("RANK", "0") != "0"


def note(message: str) -> None:
    if not _is_quiet():
        tqdm.write(message, file=sys.stderr)


def progress(
    items: Iterable[Any], label: str, total: int | None = None, initial: int = 0, delay: float = 2
) -> Any:
    """Iterate with a bar that shows the time left. It appears after `delay` seconds; a log file gets few."""
    interval = 0.5 if sys.stderr.isatty() else 5
    return tqdm(
        items,
        desc=label,
        total=total,
        initial=initial,
        file=sys.stderr,
        disable=_is_quiet(),
        delay=delay,
        mininterval=interval,
        maxinterval=2 * interval,
        smoothing=0.05,
    )
