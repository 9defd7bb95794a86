"""How many of the machine's cores this process may use, and working on several at once."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")
CORES_VARIABLE = "TGRD_CORES"  # `tgrd run` sets it for stages that run side by side


def count_cores() -> int:
    if (share := os.environ.get(CORES_VARIABLE, "")).isdigit():
        return max(1, int(share))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(work: Callable[[Any], T], items: Iterable[Any], workers: int) -> Generator[T, None, None]:
    """Yield the results in order. Threads will do, since Pillow and torch release the interpreter's lock."""
    if not workers:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(workers)
    waiting: deque[Future[T]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(work, item))
            if len(waiting) > 2 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)  # Ctrl-C does not wait for the whole queue
