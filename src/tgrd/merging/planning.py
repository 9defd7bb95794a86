"""The plan of a merge: what will be done and why, and how long it should take."""

import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

import torch

from tgrd.common.errors import UserError
from tgrd.common.files import read_json, write_json, write_text
from tgrd.common.progress import note
from tgrd.config import paths
from tgrd.config.training import Runtime, Train
from tgrd.data.loading import batch_of
from tgrd.detectors.base import Detector, Teacher
from tgrd.merging.cost import flops, grey_image, is_open
from tgrd.merging.job import Job, Training, some
from tgrd.merging.learning import learning
from tgrd.merging.methods import METHODS, choose
from tgrd.merging.settings import NEW_CLASSES
from tgrd.runtime.device import pick_precision
from tgrd.runtime.processes import single_world

_TIMED_IMAGES = 4
_PASSES = 3.0  # training a layer costs about this many forward passes
_OVERHEAD = 1.5  # heads, losses, batches and the optimiser, over the networks' features


@dataclass(frozen=True)
class Plan:
    method: str = ""
    reason: str = ""
    architecture: str = ""
    image_size: list[int] = field(default_factory=list)
    compute: float = 0  # at most, over the first model's
    first_flops: int = 0
    steps: int = 0
    experts: dict[str, str] = field(default_factory=dict)  # the first of each class
    given_by: dict[str, list[str]] = field(default_factory=dict)  # each expert's classes in the result
    boxes: dict[str, int] = field(default_factory=dict)  # of each class, in the training images
    too_few: list[str] = field(default_factory=list)
    unchanged: list[str] = field(default_factory=list)  # classes
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    refusal: str | None = None  # why there can be no merge

    def save(self, path: Path) -> None:
        write_json(path, asdict(self))

    @staticmethod
    def load(path: Path) -> "Plan":
        plan = Plan(**read_json(path))
        if plan.refusal:
            raise UserError(plan.refusal)
        return plan

    def text(self, seconds: float) -> str:
        few = some([f"{name} ({self.boxes[name]})" for name in self.too_few], 12)
        minutes = max(1, round(seconds / 60))
        long = f"{minutes} min" if minutes < 120 else f"{minutes / 60:.0f} hours"
        rows = {
            "Method": f"{self.method}, since {self.reason}",
            "Classes": f"{len(self.experts)}, of which {len(self.unchanged)} stay exactly as they are",
            "Too few boxes": few if self.method != "join" else "",
            "Architecture": self.architecture,
            "Size": f"{max(self.image_size)} px, up to {self.compute:.2f} × the first model's compute",
            "Steps": f"{self.steps:,}" if self.steps else "none",
            "Time expected": f"about {long} of training on one device" if self.steps else "seconds",
        }
        return "\n".join([*(f"{name + ':':15}{text}" for name, text in rows.items() if text), *self.notes])


def write_plan(job: Job, train: Train, runtime: Runtime, held_out: Sequence[Path] = ()) -> None:
    """The time goes into the text alone, so that a busy machine does not make DVC merge again."""
    try:
        for model in job.models.values() if held_out else ():
            model.expect(held_out)  # or the check would fail, after the training
        plan, seconds = make_plan(job, train, runtime)
        text = plan.text(seconds)
    except UserError as error:  # whoever loads the plan gets it
        plan, text = Plan(refusal=str(error)), str(error)
    for warning in plan.warnings:
        note(f"warning: {warning}")
    plan.save(paths.MERGE_PLAN)
    write_text(paths.MERGE_PLAN_TEXT, text + "\n")


def make_plan(job: Job, train: Train, runtime: Runtime) -> tuple[Plan, float]:
    """And the seconds that its training should take."""
    method, reason = choose(job)
    outline = METHODS[method].outline(job)
    trainings = list(outline.trainings)
    if NEW_CLASSES in job.models:
        trainings.append(learning(job.base, job.own(NEW_CLASSES), job.data.given, job.settings))
    steps = [
        job.settings.schedule(one.recipe, train, one.trained.spec.family, one.images).steps
        for one in trainings
    ]
    kept = [expert for expert in outline.unchanged if expert != NEW_CLASSES]
    trained = {name for expert in job.models if expert not in kept for name in job.own(expert)}
    unit = flops(_first_network(job))
    plan = Plan(
        method,
        reason,
        outline.architecture,
        list(job.base.spec.image_size),
        round(outline.compute / unit, 3),
        unit,
        sum(steps),
        job.owners,
        job.given_by,
        job.boxes,
        job.too_few(),
        [name for name in job.classes if name not in trained],
        _shared_classes(job),
        list(outline.warnings),
    )
    return plan, sum(
        count * _step_seconds(one, train, runtime) for count, one in zip(steps, trainings, strict=True)
    )


def _first_network(job: Job) -> Teacher:
    """What compute is counted against: the first model, or the student if that one only teaches."""
    first = next(iter(job.models.values()))
    return first if is_open(first) else job.base


def _shared_classes(job: Job) -> list[str]:
    notes = []
    for expert, model in job.models.items():
        if taken := [name for name in model.classes if name not in job.own(expert)]:
            notes.append(f"An earlier model gives these of {expert}'s classes: {some(taken)}.")
        if united := [name for name in job.own(expert) if job.owners[name] != expert]:
            notes.append(f"What {expert} finds of these is added to an earlier model's: {some(united)}.")
    return notes


def _step_seconds(training: Training, train: Train, runtime: Runtime) -> float:
    device = single_world(runtime).device
    dtype = pick_precision(train.precision, device)

    @torch.no_grad()
    def forward(detector: Detector) -> float:
        """On one image."""
        size = training.trained.spec.image_size
        batch = batch_of([grey_image(size)] * _TIMED_IMAGES, size).to(device)
        detector.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        times = []
        for _ in range(3):
            start = time.perf_counter()
            with torch.autocast(device.type, dtype, enabled=dtype != torch.float32):
                [level.sum().item() for level in detector.features(batch).values()]
            times.append(time.perf_counter() - start)
        return min(times) / _TIMED_IMAGES

    passes = forward(training.trained) * (1 + (_PASSES - 1) * training.share) + sum(
        map(forward, training.frozen)
    )
    return _OVERHEAD * passes * train.batch_size
