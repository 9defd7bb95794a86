"""How long the rest of a merge will take, from a few passes of its networks on this machine."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from tgrd.config.params import Params
from tgrd.data.loading import batch_of
from tgrd.detectors.base import Detector, Teacher
from tgrd.detectors.yolo.folding import folded
from tgrd.merging.job import Job
from tgrd.merging.settings import IMAGES_AT_EACH_SIZE, Part, Recipe
from tgrd.merging.training.mixing import MixedBatches
from tgrd.runtime.device import pick_precision
from tgrd.runtime.processes import single_world

_TIMED_IMAGES, _LOADED_IMAGES = 4, 8
_PASSES = 3.0  # training a layer costs about this many forward passes
_OVERHEAD = 1.5  # heads, losses and the optimiser, over the networks' features
START_SECONDS = 5  # to start a process and import torch
_WRITING_SECONDS = 5  # to write and try the merged model
_READING_SECONDS = 0.004  # to decode one image


@dataclass(frozen=True, eq=False)
class Workload:
    """A training that a method will run, in enough detail to tell how long it takes."""

    recipe: Recipe
    images: int
    trained: Detector
    share: float  # of that detector's compute, which is trained
    frozen: Sequence[Detector] = ()  # these run at every step too
    is_certain: bool = True  # false: it runs only if the trainings before it fall short
    part: Part = "whole"

    def steps(self, job: Job) -> int:
        family = self.trained.spec.family
        return job.settings.schedule(self.recipe, job.train, family, self.images, self.part).steps


def seconds_left(job: Job, trainings: Sequence[Workload], images: int, params: Params) -> tuple[int, int]:
    """Estimate the certain trainings with the check on this many images, and the other trainings."""
    if not (trainings or images):
        return _WRITING_SECONDS, 0
    world, checked = single_world(params.runtime), [job.models[name] for name in job.given_by]
    checked += [job.base] if trainings else []
    one_pass = sum(_predicting(model, world.device) + _READING_SECONDS for model in checked)
    checking = images * one_pass
    if job.images and job.images.given.has_instance(job.classes).any():
        sizes = {max(model.spec.image_size) for model in checked}
        at_each_size = min(images, IMAGES_AT_EACH_SIZE * len(checked)) if len(sizes) > 1 else 0
        checking += at_each_size * len(sizes) * one_pass
    seconds = {True: START_SECONDS * bool(trainings) + checking + _WRITING_SECONDS, False: 0.0}
    for training in trainings:
        computing, loading = _step(training, params, world.device), _loading(job, training)
        step = max(computing, loading / world.workers) if world.workers else computing + loading
        seconds[training.is_certain] += training.steps(job) * step
    return round(seconds[True]), round(seconds[False])


def _predicting(model: Teacher, device: torch.device) -> float:
    if model.spec.family == "results":  # it looks its boxes up, and knows no other image
        return 0.0
    twin, pictures = folded(model.to(device).eval()), [model.grey_picture()]
    return _fastest(lambda: twin.find(pictures), tries=2)


def _step(training: Workload, params: Params, device: torch.device) -> float:
    dtype, size = pick_precision(params.train.precision, device), training.trained.spec.image_size
    batch = batch_of([training.trained.grey_picture().image] * _TIMED_IMAGES, size).to(device)

    def forward(detector: Detector) -> float:
        detector.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        with torch.autocast(device.type, dtype, enabled=dtype != torch.float32):
            return _fastest(lambda: [level.sum().item() for level in detector.features(batch).values()], 3)

    trained = forward(training.trained) * (1 + (_PASSES - 1) * training.share)
    frozen = sum(map(forward, training.frozen))
    return _OVERHEAD * (trained + frozen) * params.train.batch_size / _TIMED_IMAGES


def _loading(job: Job, training: Workload) -> float:
    """Time the making of one batch. The second try is quicker only if the training would cache its images."""
    data, size = job.data.given, training.trained.spec.image_size
    settings = job.train.model_copy(update={"image_size": size, "batch_size": _LOADED_IMAGES})
    chances = np.full(len(data), 1 / len(data))
    batches = MixedBatches(data, settings, 0, 1, weights=chances, mosaic=training.recipe.mosaic)
    return _fastest(lambda: batches[0, 0], tries=2) * job.train.batch_size / _LOADED_IMAGES


@torch.no_grad()
def _fastest(work: Callable[[], object], tries: int) -> float:
    times = []
    for _ in range(tries):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)
