"""Whether a device computes correctly: short trainings by the real loop, compared with a CPU's."""

import io
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import redirect_stderr
from functools import cache, partial
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from tgrd.common.errors import UserError
from tgrd.config.architecture import Architecture
from tgrd.config.method import Afd
from tgrd.config.society import Generated
from tgrd.config.training import Runtime, Train
from tgrd.data.images import open_rgb
from tgrd.data.shapes import generate
from tgrd.detectors.base import Picture, Spec
from tgrd.detectors.families import build
from tgrd.diagnosis.check import DEVICE_CURE, Check, explain
from tgrd.method.progressive import FeatureDistillation
from tgrd.readers.source import read_source
from tgrd.runtime.processes import join_world
from tgrd.stages.launch import torchrun_command
from tgrd.training.fitting import run_training
from tgrd.training.schedule import Schedule
from tgrd.training.watching import Training

_STEPS, _SIDE = 3, 160  # from this side up, Faster R-CNN uses torchvision's RoIAlign
_SHAPE = {
    "backbone": "small",
    "norm": "group",  # batch norm would make the result depend on the number of processes
    "frozen_stride": 0,
    "width": 32,
    "head_depth": 1,
    "train_proposals": 64,
    "test_proposals": 32,
    "roi_samples": 32,
    "box_head_width": 64,
}
# Rounding changes which regions are sampled, so the limits are wide. A faulty kernel is off by far more.
_LIMITS = {"losses": 0.1, "weight changes": 0.5, "scores": 0.1}
_PROCESS_SECONDS = 180
_PROCESSES_CURE = (
    "Run this again with NCCL_DEBUG=INFO to see the cause, or set runtime.processes to 1. In a container, "
    "NCCL needs --shm-size=8g."
)


Outcome = dict[str, Tensor]  # by the keys of _LIMITS


class Trials:
    def __init__(self, folder: Path, runtime: Runtime, processes: int) -> None:
        self._folder, self._runtime, self._processes = folder, runtime, processes
        self._batch_size = max(2, processes)
        self._train = partial(train_briefly, folder, batch_size=self._batch_size)
        self._on_cpu = cache(partial(self._train, runtime=Runtime(device="cpu"), precision="fp32"))
        generate(Generated(train=self._batch_size, val=1, size=_SIDE, forms=2, colours=2), folder / "shapes")

    def of_processes(self) -> Check:
        """Call this before this process uses a GPU, since an exclusive one would then refuse the others."""
        name = f"{self._processes} processes"
        return self._check(name, "retinanet", self._in_processes, ["weight changes"], _PROCESSES_CURE)

    def of_families(self, families: Sequence[str], precision: str) -> Iterator[Check]:
        """A family's first failure ends its checks, so that a cure names the setting that is at fault."""
        plain = self._runtime.model_copy(update={"compile": False})
        for family in families:
            # fp16 skips its first steps while the loss scale settles, so only the losses can be compared.
            ways = [("fp32", plain, "fp32", list(_LIMITS), DEVICE_CURE)]
            if precision != "fp32":
                ways.append((precision, plain, precision, ["losses"], "Set train.precision to fp32."))
            if self._runtime.compile and family == families[0]:
                ways.append(
                    ("compiled", self._runtime, precision, ["losses"], "Set runtime.compile to false.")
                )
            for way, runtime, name, compared, cure in ways:
                attempt = partial(self._train, family, runtime=runtime, precision=name)
                yield (check := self._check(f"{family} {way}", family, attempt, compared, cure))
                if check.cure:
                    break

    def _check(
        self, name: str, family: str, attempt: Callable[[], Outcome], compared: Sequence[str], cure: str
    ) -> Check:
        try:
            with redirect_stderr(io.StringIO()):  # each training announces itself
                wanted, found = self._on_cpu(family), attempt()
            gaps = {key: float((found[key] - wanted[key]).norm() / wanted[key].norm()) for key in compared}
        except Exception as error:  # a faulty driver can raise anything, and the other checks still count
            return Check(name, explain(error), cure)
        finding = "differs from the CPU's fp32 by " + ", ".join(
            f"{gap:.1%} in {k}" for k, gap in gaps.items()
        )
        return Check(name, finding, None if all(gap <= _LIMITS[key] for key, gap in gaps.items()) else cure)

    def _in_processes(self) -> Outcome:
        arguments = ["-m", __name__, str(self._folder), self._runtime.device, str(self._batch_size)]
        command = [*(torchrun_command(self._runtime) or []), *arguments]
        with (
            (self._folder / "log").open("wb") as log,
            subprocess.Popen(command, stdout=log, stderr=log) as run,
        ):
            try:
                run.wait(_PROCESS_SECONDS)
            except subprocess.TimeoutExpired:
                run.terminate()  # torchrun then ends its workers
        if run.returncode:
            print((self._folder / "log").read_text(errors="replace"), file=sys.__stderr__)
            raise UserError(f"they failed, or did not finish in {_PROCESS_SECONDS} s. Their output is above.")
        return torch.load(self._folder / "rank0.pt", weights_only=True)


def train_briefly(folder: Path, family: str, runtime: Runtime, precision: str, batch_size: int) -> Outcome:
    """Fit adaptors, distil for a few steps, and predict. The start and the batches are always the same."""
    data = read_source(folder / "shapes").splits["train"]
    own = {"backbone": "yolov8n", "norm": "batch"} if family == "yolo" else {}
    shape, size = Architecture.model_validate(_SHAPE | own), (_SIDE, _SIDE)
    spec = Spec(family=family, classes=data.classes, architecture=shape, image_size=size)
    settings = Train.model_validate(
        {"image_size": size, "batch_size": batch_size, "precision": precision}
        | {"lr": 1e-4, "warmup_steps": 0, "clip": 1000, "ema": 0.9}
    )
    with torch.random.fork_rng(devices=[]), tempfile.TemporaryDirectory(dir=folder) as resume:
        torch.default_generator.manual_seed(0)
        student = build(spec)
        start = parameters_to_vector(weight.contiguous() for weight in student.parameters()).detach()
        objective = FeatureDistillation(student, [build(spec)], Afd(adaptors="fitted"))
        runtime = runtime.model_copy(update={"resume_dir": resume})
        with join_world(runtime) as world:
            training = Training(family, Schedule(settings, _STEPS), world, runtime)
            curve = run_training(training, objective, data, 0)
    (found,) = student.eval().find([Picture(open_rgb(data.path(0)))], 0.0, 1)
    end = parameters_to_vector(weight.cpu().contiguous() for weight in student.parameters()).detach()
    losses = torch.tensor([row["total"] for row in curve.rows])
    return {"losses": losses, "weight changes": end - start, "scores": found.scores}


if __name__ == "__main__":  # one of torchrun's processes
    place, own = Path(sys.argv[1]), Runtime.model_validate({"device": sys.argv[2]})
    outcome = train_briefly(place, "retinanet", own, "fp32", int(sys.argv[3]))
    torch.save(outcome, place / f"rank{os.environ['RANK']}.pt")
