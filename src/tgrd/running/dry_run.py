"""What `tgrd run --dry-run` prints: the stages that would run, their longest chain, and their cost."""

import functools
from collections.abc import Container, Sequence
from pathlib import Path

from tgrd.common.errors import UserError
from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.running.graph import longest_chain
from tgrd.running.planning import Run
from tgrd.running.stage import Stage

_PASS_TFLOP, _PASS_PIXELS = 0.45, 800 * 1200  # of a detector with a ResNet-50 and an FPN
_GPU_TFLOPS = 50  # what one GPU is assumed to sustain on them


def describe(run: Run, stages: Sequence[Stage], queued: Container[str] = ()) -> str:
    if not stages:
        return "All stages are up to date."
    if run.combinations:
        rows = {
            combination.name: _counts(stages, combination.name, queued) for combination in run.combinations
        }
    else:
        rows = {stage.id: _reason(stage, queued) for stage in stages}
    lines = [f"{name:{max(map(len, rows))}}  {text}" for name, text in rows.items()]
    trainings = [stage for stage in stages if stage.work.total]
    chain, total = longest_chain(stages), sum(stage.work.total for stage in stages)
    share = f", with about {chain[0].chain / total:.0%} of the training" if total else ""
    lines += [
        "",
        f"The longest chain of stages that must run one after another{share}:",
        *(f"  {stage.id}" for stage in chain if not stage.is_shared),
        "",
    ]
    lines.append(
        f"Stages: {len(stages)}. Trainings: {len(trainings)}. DVC skips any whose inputs turn out the same."
    )
    return "\n".join([*lines, _cost(run, trainings)] if trainings else lines)


def _reason(stage: Stage, queued: Container[str]) -> str:
    if stage.id in queued:
        return "queued already"
    return "follows a stage above" if stage.needs else "changed"


def _counts(stages: Sequence[Stage], combination: str, queued: Container[str]) -> str:
    own = [stage for stage in stages if stage.combination == combination]
    counts = {
        "stages": len(own),
        "trainings": sum(stage.work.total > 0 for stage in own),
        "stages shared with another combination": sum(stage.is_shared for stage in own),
        "queued already": sum(stage.id in queued for stage in own),
    }
    return ", ".join(f"{name}: {count}" for name, count in counts.items() if count) or "up to date"


def _cost(run: Run, trainings: Sequence[Stage]) -> str:
    """Count every epoch as all the training images, which overstates a trajectory's early steps."""
    images, hours = 0.0, list[float | None]()
    for stage in trainings:
        params = run.params_of(stage)
        family = (params.experts | params.carriers)[stage.work.member].family
        epoch_images = params.train.resolved(family, stage.work.overrides).epoch_images
        try:
            per_epoch = epoch_images or _training_images(params)
        except UserError as error:
            return f"The cost is unknown, since the data cannot be read: {error}"
        images += stage.work.epochs * per_epoch
        hours.append(_gpu_hours(params, stage.work.total * per_epoch))
    seen = f"Estimated cost: the trainings see up to {images:,.0f} images"
    if None in hours:
        return f"{seen}. `tgrd doctor` measures how long that takes on this machine."
    return (
        f"{seen}, in about {sum(filter(None, hours)):,.0f} GPU-hours at {_GPU_TFLOPS} TFLOP/s. "
        "`tgrd doctor` measures this machine's rate."
    )


def _gpu_hours(params: Params, passes: float) -> float | None:
    """Estimate the hours for so many passes over one image each, if the backbone is a ResNet-50."""
    if "resnet50" not in params.model.backbone:
        return None
    shorter, longer = params.train.image_size
    pixels = shorter * min(longer, 1.5 * shorter)  # most photos are about 3 by 2
    return passes * _PASS_TFLOP * pixels / _PASS_PIXELS / _GPU_TFLOPS / 3600


def _training_images(params: Params) -> int:
    generated = {(paths.GENERATED / name).as_posix(): data.train for name, data in params.generate.items()}
    return sum(
        generated.get(source.path)
        or _count_images(source.path, source.file, source.images, source.format, source.skip_bad)
        for source in params.datasets.values()
    )


@functools.cache
def _count_images(path: str, file: str | None, images: str | None, format: str, skip_bad: bool) -> int:
    from tgrd.readers.archive import unpacked
    from tgrd.readers.source import read_source

    with unpacked(Path(path), Path()) as folder:
        apart = folder / images if images else None
        labels = folder / (file or "")
        splits = read_source(labels, images=apart, format=format, verify=False, skip_bad=skip_bad).splits
    return len(splits.get("train", next(iter(splits.values()))))
