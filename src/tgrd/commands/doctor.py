"""Check that this machine trains correctly and, in a project, measure its memory, speed and hours."""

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
    from tgrd.config.params import Params
    from tgrd.config.training import Runtime
    from tgrd.diagnosis.check import Check

FAMILIES = ("retinanet", "fcos", "faster_rcnn", "gfl", "yolo")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device",
        choices=["auto", "cpu", "cuda", "mps"],
        help="The device to check. The default is that of params.yaml, or else auto.",
    )
    parser.add_argument(
        "--precision",
        choices=["auto", "fp32", "bf16", "fp16"],
        help="The precision to check. The default is that of params.yaml, or else auto.",
    )
    parser.add_argument(
        "--family",
        choices=FAMILIES,
        action="append",
        help="Check only that this family computes correctly, and measure nothing.",
    )


def run(args: argparse.Namespace) -> None:
    from tgrd.runtime.device import PRECISIONS, describe_device, pick_device, pick_precision
    from tgrd.runtime.processes import count_processes, count_workers

    params, runtime, precision = _settings(args)
    for name, value in _software():
        _show(name, value)
    device, processes = pick_device(runtime.device, is_long=True), count_processes(runtime)
    chosen = PRECISIONS[pick_precision(precision, device)]
    _show("Device", describe_device(device))
    _show("Precision", chosen)
    _show("Processes", f"{processes}, each with {count_workers(runtime, device, processes)} loader workers")

    checks = []
    with tempfile.TemporaryDirectory(prefix="tgrd-doctor-") as folder:
        for check in _checks(Path(folder), params, runtime, chosen, args.family):
            _show(check.name, f"{check.verdict}: {check.finding}")
            checks.append(check)
    if not args.family and not find_spec("ultralytics"):
        _show("yolo", "not checked: the yolo extra is not installed")
    cures = " ".join(dict.fromkeys(check.cure for check in checks if check.cure))
    if failed := sum(check.has_failed for check in checks):
        raise UserError(f"{failed} of the checks failed. {cures}")
    print(f"No check failed. {cures}" if cures else "All checks passed.")


def _checks(
    folder: Path, params: "Params | None", runtime: "Runtime", precision: str, families: list[str] | None
) -> Iterator["Check"]:
    """This process uses a GPU last, since it then holds memory there, or all of an exclusive one."""
    from tgrd.diagnosis.capacity import check_merge, check_pipeline, check_sample_merge
    from tgrd.diagnosis.trials import Trials
    from tgrd.runtime.processes import count_processes

    processes = count_processes(runtime)
    trials = Trials(folder, runtime, processes)
    if processes > 1:
        yield trials.of_processes()
    if not families:
        if params and params.merge:
            yield from check_merge(params, folder)
        else:
            yield from check_pipeline(params, folder) if params else ()
            yield from check_sample_merge(runtime, precision, folder)
    installed = [name for name in FAMILIES if name != "yolo" or find_spec("ultralytics")]
    yield from trials.of_families(families or installed, precision)


def _settings(args: argparse.Namespace) -> tuple["Params | None", "Runtime", str]:
    """Return the parameters of any project in this folder, the runtime for small trainings on this one
    machine, and the precision. The options are applied to all three."""
    from tgrd.config.params import load_params
    from tgrd.config.training import Runtime

    if not (Path("params.yaml").is_file() and Path("src/stage.py").is_file()):
        return None, Runtime(device=args.device or "auto"), args.precision or "auto"
    params = load_params()
    runtime = params.runtime.model_copy(update={"device": args.device or params.runtime.device})
    train = params.train.model_copy(update={"precision": args.precision or params.train.precision})
    params = params.model_copy(update={"runtime": runtime, "train": train})
    return params, runtime.model_copy(update={"nodes": 1, "accumulate": 1}), train.precision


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
