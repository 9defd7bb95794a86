"""How long the rest of a merge will take, from a few passes of its networks on this machine."""

import time
from collections.abc import Callable, Sequence

import torch

from tgrd.config.params import Params
from tgrd.data.loading import batch_of
from tgrd.detectors.base import Detector, Teacher
from tgrd.detectors.yolo.folding import folded
from tgrd.merging.job import Job, Training
from tgrd.runtime.device import pick_precision
from tgrd.runtime.processes import single_world

_TIMED_IMAGES = 4
_PASSES = 3.0  # training a layer costs about this many forward passes
_OVERHEAD = 1.5  # heads, losses, batches and the optimiser, over the networks' features
START_SECONDS, _WRITING_SECONDS = (
    5,
    5,
)  # to start a process and import torch; to write and try the merged model
_READING_SECONDS = 0.004  # to decode one image


def seconds_left(
    job: Job, trainings: Sequence[tuple[Training, int]], held_out: int, params: Params
) -> tuple[int, int]:
    """Estimate the certain trainings with the check on this many held-out images, and the other trainings."""
    if not (trainings or held_out):
        return _WRITING_SECONDS, 0
    device, checked = single_world(params.runtime).device, [job.models[name] for name in job.given_by]
    checked += [job.start] * bool(trainings)
    checking = held_out * sum(_predicting(model, device) + _READING_SECONDS for model in checked)
    certain, more = (
        sum(steps * _step(one, params, device) for one, steps in trainings if one.is_certain == wanted)
        for wanted in (True, False)
    )
    return round(START_SECONDS * bool(trainings) + certain + checking + _WRITING_SECONDS), round(more)


def _predicting(model: Teacher, device: torch.device) -> float:
    if model.spec.family == "results":  # it looks its boxes up, and knows no other image
        return 0.0
    twin, pictures = folded(model.to(device).eval()), [model.grey_picture()]
    return _fastest(lambda: twin.find(pictures), tries=2)


def _step(training: Training, params: Params, device: torch.device) -> float:
    dtype, size = pick_precision(params.train.precision, device), training.trained.spec.image_size
    batch = batch_of([training.trained.grey_picture().image] * _TIMED_IMAGES, size).to(device)

    def forward(detector: Detector) -> float:
        detector.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        with torch.autocast(device.type, dtype, enabled=dtype != torch.float32):
            return _fastest(lambda: [one.sum().item() for one in detector.features(batch).values()], tries=3)

    trained = forward(training.trained) * (1 + (_PASSES - 1) * training.share)
    return (
        _OVERHEAD * (trained + sum(map(forward, training.frozen))) * params.train.batch_size / _TIMED_IMAGES
    )


@torch.no_grad()
def _fastest(work: Callable[[], object], tries: int) -> float:
    times = []
    for _ in range(tries):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)
