"""Choosing where, and in what precision, detectors run."""

import os
import re
from collections.abc import Callable

import torch

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.runtime.nvidia import cuda_fault

PRECISIONS = {torch.float32: "fp32", torch.bfloat16: "bf16", torch.float16: "fp16"}


def pick_device(name: str = "auto", is_long: bool = False) -> torch.device:
    """`auto` is CUDA, else MPS, else the CPU. Under torchrun each process takes its own GPU.

    GPUs that are present but unusable stop long work, which would take months on the CPU. A prediction gets
    a warning.
    """
    available: dict[str, Callable[[], bool]] = {
        "cuda": torch.cuda.is_available,
        "mps": torch.backends.mps.is_available,
        "cpu": lambda: True,
    }
    if name.partition(":")[0] in ("auto", "cuda") and (fault := cuda_fault()):
        if is_long or name != "auto":
            raise UserError(
                f"{fault}\nTo use the CPU instead, set the device to cpu (runtime.device or --device), "
                "or CUDA_VISIBLE_DEVICES to -1."
            )
        note(f"warning: running on the CPU. {fault}")
        name = "cpu"
    if name == "auto":
        name = next(kind for kind, is_available in available.items() if is_available())
    if name == "cuda":
        name = f"cuda:{os.environ.get('LOCAL_RANK', '0')}" if available[name]() else name
    known = re.fullmatch(r"(cuda|mps|cpu)(?::(0|[1-9][0-9]*))?", name)
    if not known or not available[known[1]]():
        raise UserError(f"The device {name!r} is not available here. Use auto or cpu.")
    if known[1] == "cuda" and int(known[2]) >= (count := max(1, torch.cuda.device_count())):
        raise UserError(
            f"There is no {name}: the GPUs here are numbered 0 to {count - 1}. Use auto, for the device and "
            "for runtime.processes."
        )
    return torch.device(name)


def describe_device(device: torch.device) -> str:
    return f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else str(device)


def pick_precision(name: str, device: torch.device) -> torch.dtype:
    """`auto` is half precision only where the hardware has instructions for it."""
    if name != "auto":
        return next(dtype for dtype, known in PRECISIONS.items() if known == name)
    if device.type == "cuda":
        # Processes add up their gradients, so all must scale their losses alike: the oldest GPU decides.
        local = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
        major, _ = min(map(torch.cuda.get_device_capability, range(local) if local > 1 else [device]))
        return torch.bfloat16 if major >= 8 else torch.float16 if major == 7 else torch.float32
    if device.type == "cpu" and torch.cpu._is_avx512_bf16_supported():
        return torch.bfloat16
    return torch.float32
