"""Passing batches from a loader's workers to the training, however little shared memory there is.

torch passes a tensor through /dev/shm. When that is full, as Docker's default of 64 MB soon is, the batch
is lost and the training waits for it for ever. A batch that may not fit goes through a pipe instead.
"""

import errno
import os
import pickle
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import torch

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.data.batch import Batch

CURE = "Start the container with --shm-size=8g or --ipc=host, or in Kubernetes mount memory at /dev/shm."
_FOLDER = Path("/dev/shm")
_READ_AHEAD = 2  # batches of each worker, as is torch's default
_SPARED = 2**25  # bytes, for the labels and for NCCL


def free_bytes() -> int | None:
    """Return the room that is left in shared memory, or None on a system that sets no limit of its own."""
    return shutil.disk_usage(_FOLDER).free if _FOLDER.is_dir() else None


def has_room(batch_bytes: int, workers: int) -> bool:
    """Tell whether every worker on this machine could pass on a batch of this size at the same moment."""
    free, processes = free_bytes(), int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    return free is None or free >= processes * workers * batch_bytes + _SPARED


def needed_bytes(batch_bytes: int, workers: int) -> int:
    """Return the room in which none of the batches of so many workers has to take the pipe."""
    return (_READ_AHEAD + 1) * workers * batch_bytes + _SPARED


def pack(batch: Batch) -> Batch | bytes:
    """Prepare a batch to leave its worker. Bytes go through a pipe."""
    worker = torch.utils.data.get_worker_info()
    if worker is None or has_room(batch.pixels.nbytes, worker.num_workers):
        return batch
    return pickle.dumps(batch, pickle.HIGHEST_PROTOCOL)


def unpack(parcel: Batch | bytes) -> Batch:
    if isinstance(parcel, Batch):
        return parcel
    _warn_once()
    return pickle.loads(parcel)


@cache
def _warn_once() -> None:
    note(f"warning: {_FOLDER} is too small for the loader's batches, so they take a slower way. {CURE}")


@contextmanager
def explaining_lack() -> Iterator[None]:
    """Workers cannot start at all if there is no room even for their locks."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EROFS):
            raise
        raise UserError(
            f"The loader's workers cannot start, since {_FOLDER} is full or read-only. {CURE} "
            "Or set runtime.workers to 0."
        ) from None
