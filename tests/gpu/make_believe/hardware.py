"""The kinds of GPU, and which tensors are on one.

A tensor is on a GPU if its storage has been given a `place`, so its views are there too.
"""

import fcntl
import os
import traceback
import weakref
from collections import Counter
from dataclasses import dataclass

import torch

CPU = torch.device("cpu")


@dataclass(frozen=True)
class Gpu:
    """Use `dataclasses.replace` for several of a kind, for less memory, or for an exclusive one."""

    name: str
    kind: str  # cuda or mps
    generation: int = 0  # the major compute capability: bf16 and TF32 come with 8
    count: int = 1
    memory: int = 2**34  # bytes
    is_exclusive: bool = False  # as after `nvidia-smi -c EXCLUSIVE_PROCESS`


A100 = Gpu("make-believe A100", "cuda", generation=8)
T4 = Gpu("make-believe T4", "cuda", generation=7)
APPLE = Gpu("make-believe M2", "mps")


def place_of(tensor):
    """Return the GPU that holds the tensor, or None for the CPU."""
    try:
        return getattr(tensor.untyped_storage(), "place", None)
    except (RuntimeError, NotImplementedError):  # a sparse or an opaque tensor has no storage
        return None


def tensors_in(value):
    """List the tensors in nested lists and tuples."""
    if isinstance(value, torch.Tensor):
        return [value]
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in tensors_in(item)]
    return []


class Machine:
    """One process's view of the GPUs. All processes share `folder`, for their locks and refusals."""

    def __init__(self, gpu, folder):
        self.gpu, self._folder = gpu, folder
        self.visible = os.environ["CUDA_VISIBLE_DEVICES"].split(",")  # read once, as CUDA does
        self.current = 0  # the GPU that a plain "cuda" means
        self.calls = Counter()  # the operations that ran on a GPU, by name
        self.allocated = self.peak = 0  # bytes of the operations' results, without what autograd keeps
        self._process, self._contexts = os.getpid(), {}

    def refuse(self, reason, error=RuntimeError):
        with (self._folder / "refusals").open("a") as log:
            log.write("".join(traceback.format_stack(limit=12)[:-1]) + reason + "\n")
        raise error(f"{self.gpu.name}: {reason}")

    def take_refusals(self):
        """Return what any process was refused since the last call, with the tracebacks."""
        log = self._folder / "refusals"
        text = log.read_text() if log.exists() else ""
        log.unlink(missing_ok=True)
        return text

    def resolve(self, device):
        """Return the GPU that a `device` argument names, or None for the CPU."""
        device = torch.device(self.gpu.kind, device) if isinstance(device, int) else torch.device(device)
        if device.type in ("cpu", "meta"):
            return None
        index = self.current if device.index is None else device.index
        if device.type != self.gpu.kind or index >= len(self.visible):
            self.refuse(f"there is no {device}")
        return torch.device(device.type, index)

    def open_context(self, device):
        """Start to use a GPU. As with CUDA, the process holds it from then on."""
        if os.getpid() != self._process:
            self.refuse("a forked process cannot use the GPU")
        if self.gpu.is_exclusive and device not in self._contexts:
            lock = (self._folder / f"{self.visible[device.index]}.lock").open("w")
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                lock.close()
                self.refuse(f"{device} is busy: another process holds it")
            self._contexts[device] = lock

    def close(self):
        for lock in self._contexts.values():
            lock.close()

    def put(self, value, device):
        """Mark the tensors in `value` as being on the GPU, if `device` is one, and return `value`."""
        for tensor in tensors_in(value) if device else ():
            if device.type == "mps" and tensor.dtype == torch.float64:
                self.refuse("MPS has no float64", TypeError)
            if tensor.layout == torch.strided and place_of(tensor) is None:
                self._allocate(tensor.untyped_storage(), device)
        return value

    def _allocate(self, storage, device):
        self.open_context(device)
        size = storage.nbytes()
        if self.allocated + size > self.gpu.memory:
            raise torch.OutOfMemoryError(f"{self.gpu.name}: out of memory. Tried to allocate {size} bytes.")
        storage.place = device
        self.allocated += size
        self.peak = max(self.peak, self.allocated)
        weakref.finalize(storage, self._free, size)

    def _free(self, size):
        self.allocated -= size
