"""The trainings of the paper's pipeline before any stage has run: untrained models on the real data."""

import os
from contextlib import chdir
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from tgrd.common.errors import UserError
from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.config.training import Train
from tgrd.data.batch import Batch
from tgrd.data.dataset import Dataset
from tgrd.data.loading import batch_of, fitted_sizes
from tgrd.data.society import Holdings, Society
from tgrd.detectors.base import Detector
from tgrd.diagnosis.stopwatch import STEPS
from tgrd.method.progressive import afd_objective
from tgrd.method.reciprocal import ReciprocalTransfer
from tgrd.projects.scope import has_reciprocal
from tgrd.runtime.processes import join_world
from tgrd.stages import dataset, generate, partition
from tgrd.stages.work import work
from tgrd.training.batches import TrainingBatches
from tgrd.training.fitting import run_training
from tgrd.training.members import build_member, load_member
from tgrd.training.objective import Objective
from tgrd.training.schedule import Schedule, count_steps
from tgrd.training.watching import Training

_SIDE = 128  # of the images on which a model's FLOPs are counted and its norms are set
_STILL = 1e-10  # a learning rate that costs the same as any, and at which no untrained model diverges


@dataclass(frozen=True)
class Workload:
    command: tuple[str, ...]  # the stage and its arguments
    settings: Train
    images: int  # that it sees in all its steps
    flops: float  # about, for one image: its teachers are counted as being like its student

    @property
    def step_flops(self) -> float:
        return self.flops * self.settings.batch_size


def read_data(params: Params, scratch: Path) -> None:
    """Run the stages up to `partition` with their outputs in `scratch`. The project's own may be stale."""
    generated = {paths.GENERATED / name for name in params.generate}
    sources = {}
    for name, source in params.datasets.items():
        home = scratch if Path(source.path) in generated else Path.cwd()
        sources[name] = source.model_copy(update={"path": str(home / source.path)})
    params = params.model_copy(update={"datasets": sources})
    with chdir(scratch):
        for name in params.generate:
            generate.run(params, name)
        for name in params.datasets:
            dataset.run(params, name)
        partition.run(params)


def list_trainings(params: Params, scratch: Path) -> list[Workload]:
    """Describe every training of the project in this folder, whose data `read_data` has read."""
    society, holdings = Society.load(scratch / paths.SOCIETY), Holdings.load(scratch / paths.HOLDINGS)
    data, models, found = Dataset.load(scratch / paths.split("train")), {}, []
    for command in training_commands(params):
        own = work(params, *command)
        if own.member not in models:
            model = _stand_in(params, own.member, society)
            models[own.member] = model.spec.family, *_count_flops(model.train())
        family, per_pixel, per_image = models[own.member]
        settings = params.train.resolved(family, own.overrides)
        steps = count_steps(own.epochs, _count_images(command, holdings), settings)
        pixels = float(fitted_sizes(data, settings.image_size).prod(axis=1).mean())
        flops = own.passes * (per_pixel * pixels + per_image)
        found.append(Workload(command, settings, steps * settings.batch_size, flops))
    return found


def training_commands(params: Params) -> list[tuple[str, ...]]:
    """List each training of the project in this folder as its stage and arguments."""
    carriers, experts = params.carriers, params.experts
    found = [
        *product(["expert"], experts),
        *product(["carrier"], carriers),
        *product(["progressive"], carriers, [str(step.k) for step in params.progressive.steps]),
        *product(["control"], carriers, sorted(params.control.model_fields_set)),
    ]
    if has_reciprocal(paths.PIPELINE.read_text(encoding="utf-8")):
        found += product(["reciprocal"], carriers, experts)
    return [command for command in found if work(params, *command).total]


def _count_images(command: tuple[str, ...], holdings: Holdings) -> int:
    """A trajectory is taken to visit the experts in their listed order, since it is not planned yet."""
    experts = list(holdings.experts)
    match command:
        case "expert", name:
            return len(holdings.experts[name])
        case "carrier", _:
            return len(holdings.initial)
        case "progressive", _, step:
            experts = experts[: int(step)]
    return len(holdings.cumulative(experts))


def train(training: Workload, scratch: Path, params: Params) -> None:
    """Train as the stage would, but from stand-ins for the models that earlier stages make."""
    objective = _objective(params, training.command, Society.load(scratch / paths.SOCIETY))
    data = Dataset.load(scratch / paths.split("train")).with_classes(objective.student.classes)
    objective.student.set_image_size(training.settings.image_size)
    objective.preparing_steps = 1
    schedule = Schedule(training.settings.model_copy(update={"lr": _STILL}), STEPS)
    with join_world(params.runtime) as world:
        key = " ".join(training.command)
        run_training(Training(key, schedule, world, params.runtime), objective, data, 0, _LargestFirst)


class _LargestFirst(TrainingBatches):
    """A run lasts only if its largest batch fits. The second step has it, beside the optimiser's state."""

    def images_at(self, step: int) -> np.ndarray:
        if step != 1:
            return super().images_at(step)
        areas = self._sizes.prod(axis=1)
        return np.resize(np.argsort(-areas)[: self.settings.batch_size], self.settings.batch_size)


def _objective(params: Params, command: tuple[str, ...], society: Society) -> Objective:
    def grown(name: str) -> Detector:
        return _stand_in(params, name, society).with_classes(society.classes).train()

    teachers = list(params.experts)[: work(params, *command).experts]
    experts = [_stand_in(params, name, society) for name in teachers]
    match command:
        case "progressive", carrier, _:
            return afd_objective(grown(carrier), experts, params.progressive.afd, len(experts) > 1)
        case "control", carrier, kind if kind != "joint":
            return afd_objective(grown(carrier), experts, getattr(params.control, kind), kind == "together")
        case "reciprocal", carrier, expert:
            before = _stand_in(params, expert, society)
            return ReciprocalTransfer(grown(expert), before, grown(carrier), params.reciprocal)
    return Objective(grown(command[1]))


def _stand_in(params: Params, name: str, society: Society) -> Detector:
    """Return the model that a member imports, or else an untrained one of its shape. Nothing is downloaded
    for an untrained one."""
    member = (params.experts | params.carriers)[name]
    if member.family == "import":
        made = {os.fspath(paths.model(f"experts/{expert}")): expert for expert in params.experts}
        if member.weights in made:
            return _stand_in(params, made[member.weights], society)
        if not isinstance(model := load_member(member, None), Detector):
            raise UserError(f"{name} gives only boxes, so it can neither be trained nor give features.")
        return model
    model = build_member(params, member, tuple(society.experts.get(name, society.shared)))
    _set_norms(model)
    return model


@torch.no_grad()
def _set_norms(model: Detector) -> None:
    """Give the norms the statistics of some noise, or a deep untrained network would overflow fp16."""
    norms = {layer: layer.momentum for layer in model.modules() if isinstance(layer, nn.BatchNorm2d)}
    for norm in norms:
        norm.training, norm.momentum = True, 1.0
    model.features(_noise(_SIDE, count=2))
    for norm, momentum in norms.items():
        norm.momentum = momentum
    model.train()


@torch.no_grad()
def _count_flops(model: Detector) -> tuple[float, float]:
    """Return the forward FLOPs for each pixel, and for each image whatever its size (a box head's)."""
    counts = []
    for side in (_SIDE, 2 * _SIDE):
        batch = _noise(side, count=1)
        with FlopCounterMode(display=False) as counter:
            model.loss(model.features(batch), batch)
        counts.append(counter.get_total_flops())
    per_pixel = (counts[1] - counts[0]) / (3 * _SIDE**2)
    return per_pixel, max(0.0, counts[0] - per_pixel * _SIDE**2)


def _noise(side: int, count: int) -> Batch:
    pixels = np.random.default_rng(0).integers(0, 256, (count, side, side, 3), dtype=np.uint8)
    return batch_of([Image.fromarray(image) for image in pixels], (side, side))
