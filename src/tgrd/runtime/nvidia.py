"""NVIDIA GPUs that are present, and whether this build of torch can use them."""

import os
import shutil
import subprocess
import warnings
from dataclasses import dataclass
from importlib.metadata import version

import torch

_LEAST_DRIVER = {11: 450, 12: 525, 13: 580}  # for each major version of CUDA
_OLDER_BUILD, _NEWER_BUILD = "cu126", "cu130"  # for compute capabilities 5.0 to 9.0, and from 7.5


@dataclass(frozen=True)
class Gpu:
    name: str
    driver: str
    capability: tuple[int, ...] | None  # old drivers do not tell


def listed_gpus() -> list[Gpu]:
    """List the GPUs by the driver, which needs no CUDA in torch.

    None means CUDA_VISIBLE_DEVICES hides all.
    """
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip()
    if not (visible[:1].isdigit() or visible.startswith(("GPU-", "MIG-"))):
        return []
    gpus = []
    for name, driver, *rest in _query("name,driver_version,compute_cap") or _query("name,driver_version"):
        digits = "".join(rest).split(".")
        gpus.append(Gpu(name, driver, tuple(map(int, digits)) if all(map(str.isdigit, digits)) else None))
    return gpus


def _query(fields: str) -> list[list[str]]:
    if not (program := shutil.which("nvidia-smi")):
        return []
    command = [program, f"--query-gpu={fields}", "--format=csv,noheader"]
    try:
        done = subprocess.run(command, capture_output=True, errors="replace", timeout=30, check=True)
    except (OSError, subprocess.SubprocessError):
        return []
    rows = [line.split(", ") for line in done.stdout.splitlines()]
    return [row for row in rows if len(row) == len(fields.split(","))]


def cuda_fault() -> str | None:
    """Why the GPUs that are present cannot be used, with the cure. None if they can, or if there is none."""
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        if torch.cuda.is_available():
            return _missing_kernels()
        count = torch.cuda.device_count()
    gpus = listed_gpus()
    if not (count := count or len(gpus)):
        return None
    found = f"This machine has {count} GPU{'s' * (count > 1)}, but torch {torch.__version__}"
    driver = int(gpus[0].driver.partition(".")[0]) if gpus and gpus[0].driver[:3].isdigit() else None
    if not (torch.version.cuda or torch.version.hip):
        is_old = any(gpu.capability and gpu.capability < (7, 5) for gpu in gpus)
        is_new = not is_old and (driver is None or driver >= _LEAST_DRIVER[13])
        return f"{found} was built without CUDA. {_install(_NEWER_BUILD if is_new else _OLDER_BUILD)}"
    least = _LEAST_DRIVER.get(int((torch.version.cuda or "0").partition(".")[0]))
    if least is None or (driver is not None and driver >= least):
        said = f" ({str(warned[0].message).splitlines()[0]})" if warned else ""
        return (
            f"{found} cannot start CUDA{said}. Restart the machine if its driver was just updated, "
            "and start a container with `--gpus all`."
        )
    needs = f"{found} cannot start CUDA {torch.version.cuda}, which needs NVIDIA's driver {least} or later"
    needs += f", not {gpus[0].driver}. Update the driver." if gpus else ". Update the driver."
    if least <= _LEAST_DRIVER[12] or (driver is not None and driver < _LEAST_DRIVER[12]):
        return needs
    return f"{needs} Or keep one from {_LEAST_DRIVER[12]}. {_install(_OLDER_BUILD)}"


def _missing_kernels() -> str | None:
    """CUDA starts on a GPU that torch was not compiled for, and fails at the first operation."""
    built = [arch.rstrip("af").split("_") for arch in torch.cuda.get_arch_list() if "_" in arch]
    if torch.version.hip or not built:
        return None
    codes = [(kind, divmod(int(number), 10)) for kind, number in built]
    try:
        capabilities = [torch.cuda.get_device_capability(gpu) for gpu in range(torch.cuda.device_count())]
    except RuntimeError:  # `single_world` explains a GPU that does not answer
        return None
    for index, own in enumerate(capabilities):
        # Machine code runs within its major version; intermediate code is compiled for any later GPU.
        if not any(code <= own and (kind == "compute" or code[0] == own[0]) for kind, code in codes):
            is_older = own < min(code for _, code in codes)
            return (
                f"GPU {index} has compute capability {own[0]}.{own[1]}, for which torch {torch.__version__} "
                f"has no kernels. {_install(_OLDER_BUILD if is_older else _NEWER_BUILD)}"
            )
    return None


def _install(build: str) -> str:
    pins = " ".join(f"{name}=={version(name).partition('+')[0]}+{build}" for name in ("torch", "torchvision"))
    return f"Install a build that fits with:\n  pip install {pins} --index-url https://download.pytorch.org/whl/{build}"
