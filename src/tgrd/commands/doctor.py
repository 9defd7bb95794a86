"""Show the hardware that a run would use, and check that each family trains there as on a CPU."""

import argparse
import platform
import tempfile
from collections.abc import Iterator
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from tgrd.common.errors import UserError

if TYPE_CHECKING:
    from tgrd.config.training import Runtime

FAMILIES = ("retinanet", "fcos", "faster_rcnn", "gfl", "yolo")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    default = "default: as in this folder's params.yaml, else auto"
    parser.add_argument("--device", choices=["auto", "cpu", "cuda", "mps"], help=default)
    parser.add_argument("--precision", choices=["auto", "fp32", "bf16", "fp16"], help=default)
    parser.add_argument("--family", choices=FAMILIES, action="append", help="default: every installed one")


def run(args: argparse.Namespace) -> None:
    from tgrd.diagnosis.trials import Trials
    from tgrd.runtime.device import PRECISIONS, describe_device, pick_precision
    from tgrd.runtime.processes import count_processes, single_world

    runtime, precision = _settings(args)
    for name, value in _software():
        _show(name, value)
    world, processes = single_world(runtime), count_processes(runtime)
    precision = PRECISIONS[pick_precision(precision, world.device)]
    _show("Device", describe_device(world.device))
    _show("Precision", precision)
    _show("Processes", f"{processes}, each with {world.workers} loader workers")

    families = args.family or [name for name in FAMILIES if name != "yolo" or find_spec("ultralytics")]
    cures = []
    with tempfile.TemporaryDirectory(prefix="tgrd-doctor-") as folder:
        for check in Trials(Path(folder), runtime, processes).checks(families, precision):
            _show(check.name, f"{'FAILED' if check.cure else 'ok'}: {check.finding}")
            cures += [check.cure] if check.cure else []
    if not args.family and "yolo" not in families:
        _show("yolo", "not checked: the yolo extra is not installed")
    if cures:
        raise UserError(f"{len(cures)} of the checks failed. " + " ".join(dict.fromkeys(cures)))
    print("All checks passed.")


def _settings(args: argparse.Namespace) -> tuple["Runtime", str]:
    """Return the runtime of this one machine, and the precision."""
    from tgrd.config.params import load_params
    from tgrd.config.training import Runtime

    runtime, precision = Runtime(), "auto"
    if Path("params.yaml").is_file() and Path("src/stage.py").is_file():
        params = load_params()
        runtime, precision = params.runtime, params.train.precision
    own = {"device": args.device or runtime.device, "nodes": 1, "accumulate": 1}
    return runtime.model_copy(update=own), args.precision or precision


def _software() -> Iterator[tuple[str, str]]:
    import torch

    from tgrd.runtime.nvidia import listed_gpus

    yield "System", f"{platform.system()} {platform.machine()}, Python {platform.python_version()}"
    build = f"built for CUDA {torch.version.cuda}" if torch.version.cuda else "built without CUDA"
    packages = f"tgrd {version('tgrd')}, torchvision {version('torchvision')}, torch {torch.__version__}"
    yield "Packages", f"{packages} ({build})"
    gpus = listed_gpus()
    names = ", ".join(gpu.name for gpu in gpus)
    yield "Driver", f"NVIDIA {gpus[0].driver}, with {names}" if gpus else "no NVIDIA GPU is visible"


def _show(name: str, value: str) -> None:
    print(f"{name:<22}{value}", flush=True)
