"""Running a merged .pt through stock Ultralytics, and comparing what it finds with what it should find."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from PIL import Image

from tgrd.common.errors import counted
from tgrd.detectors.base import Teacher
from tgrd.detectors.extras import Task
from tgrd.detectors.teachers.foreign import first_line
from tgrd.detectors.yolo.folding import folded
from tgrd.detectors.yolo.library import ultralytics
from tgrd.merging.checking.comparing import (
    CONFIDENCE,
    MOST,
    Seen,
    Tally,
    above,
    classes_by_head,
    compare,
    not_compared,
    sample_pictures,
    seen_by,
)
from tgrd.merging.models.joined import Joined
from tgrd.merging.models.stock_limits import Limit, least_release, stock_limits, stock_task

_IMAGES = 4
_GUESSES, _LEAST_CONFIDENCE = 20, 1e-5  # of a head that finds nothing at CONFIDENCE

_Reference = tuple[Teacher, Collection[str]]  # a model, and the classes for which stock is held to it


@dataclass(frozen=True, eq=False)
class _Trial:
    """What stock should find in one image, from a confidence up, of some classes or else of all."""

    image: Image.Image
    expected: list[Seen]
    confidence: float
    labels: list[int] | None = None


def check_stock(
    file: Path,
    merged: Teacher,
    originals: Sequence[_Reference] = (),
    images: Sequence[Path] = (),
) -> dict[str, Any]:
    """Return `stock` of merge.json for `file`, which is the stock form of `merged`.

    Each original model is the reference for the classes beside it, and `merged` is for all the others. A few
    of `images` are run, and any that are lacking are made up by the photos that come with Ultralytics. A head
    that finds nothing in them is compared on its best guesses, however low their confidence. The models are
    moved to the CPU, where stock runs, since a GPU may round more coarsely.
    """
    pictures = sample_pictures(images, _IMAGES)
    rest = set(merged.classes).difference(*(names for _, names in originals))
    references = [(folded(model.cpu().eval()), own) for model, own in [*originals, (merged, rest)] if own]
    heads = [
        (model, own)
        for given in classes_by_head(merged)
        for model, names in references
        if (own := [name for name in given if name in names])
    ]
    trials = [_trial(image, references) for image in pictures]
    shown = {seen.name for trial in trials for seen in above(trial.expected, trial.confidence)}
    shown.update(*(limit.classes for limit in stock_limits(merged)))  # these differ in any case
    for model, names in heads:
        if shown.isdisjoint(names) and (trial := _unsure_trial(model, names, pictures, merged.classes)):
            trials.append(trial)
    tallies = dict.fromkeys(merged.classes, Tally())
    try:
        stock = load_stock(file)
        given = [
            seen_by_stock(stock, trial.image, conf=trial.confidence, classes=trial.labels) for trial in trials
        ]
    except Exception as error:  # any is a finding, and must not cost the user the rest of the report
        failure = f"Stock Ultralytics FAILS to run {file.name} ({first_line(error)})."
        return _report(file, merged, tallies, 0, []) | {"differs": list(merged.classes), "notes": [failure]}
    for trial, found in zip(trials, given, strict=True):
        floor = found[-1].score if len(found) == MOST else trial.confidence
        for name, outcome in compare(trial.expected, found, floor):
            tallies[name] += outcome
    silent = [name for _, names in heads if not any(tallies[name] for name in names) for name in names]
    return _report(file, merged, tallies, len(pictures), silent)


def stock_agreement(stock: Mapping[str, Any], file: str) -> list[str]:
    """Return the sentence that says what `check_stock` compared, or nothing if anything differs."""
    sentence = (
        f"{file} (task {stock['task']}) was run in stock Ultralytics on {counted(stock['images'], 'image')}, "
        f"and gave the {counted(stock['compared'], 'detection')} that it should."
    )
    return [sentence] if stock["compared"] and not stock["differs"] else []


def stock_warnings(stock: Mapping[str, Any], file: str, option: str) -> list[str]:
    """Say what `check_stock` found to differ or could not compare. `option` is the one that gives images."""
    silent = stock.get("not_compared")
    return [*stock["notes"], *([not_compared(file, silent, stock["images"], option)] if silent else [])]


def _trial(image: Image.Image, references: Sequence[_Reference]) -> _Trial:
    lists = [seen_by(model, image) for model, _ in references]
    own = zip(lists, references, strict=True)
    expected = [seen for found, (_, names) in own for seen in found if seen.name in names]
    floors = [found[-1].score for found in lists if len(found) == MOST]
    return _Trial(image, expected, max([CONFIDENCE, *floors]))


def _unsure_trial(
    model: Teacher, names: Collection[str], pictures: Sequence[Image.Image], classes: Sequence[str]
) -> _Trial | None:
    """Return a trial of the model's best guesses at these classes, in the first image where it has some."""
    alone = Joined.of([model], list(names))
    for image in pictures:
        best = seen_by(alone, image, _LEAST_CONFIDENCE, _GUESSES)
        if best and above(best, best[-1].score):
            return _Trial(image, best, best[-1].score, [classes.index(name) for name in names])
    return None


def load_stock(file: Path) -> Any:
    """Return the file as stock Ultralytics loads it."""
    return ultralytics("models.yolo.model").YOLO(str(file.absolute()))


def seen_by_stock(stock: Any, image: Image.Image, boxes_only: bool = False, **options: Any) -> list[Seen]:
    """`stock` is an `ultralytics.YOLO`, of a checkpoint or an export."""
    usual = {
        "conf": CONFIDENCE,
        "max_det": MOST,
        "retina_masks": not boxes_only,
        "device": torch.device("cpu"),
    }
    (result,) = stock.predict(image, verbose=False, **usual | options)
    if not len(result):
        return []
    boxes = result.obb if stock.task == "obb" else result.boxes
    task: Task = "detect" if boxes_only else stock.task
    extras = [None] * len(boxes)
    if task == "obb":
        extras = boxes.xywhr.numpy()
    elif task != "detect":
        extras = result.masks.data.bool().numpy() if task == "segment" else result.keypoints.data.numpy()
    corners = boxes.xyxy.numpy().clip(0, image.size * 2)
    rows = zip(boxes.cls.tolist(), boxes.conf.tolist(), corners, extras, strict=True)
    return [Seen(result.names[int(label)], score, box, task, extra) for label, score, box, extra in rows]


def _report(
    file: Path, merged: Teacher, tallies: dict[str, Tally], images: int, silent: Collection[str]
) -> dict[str, Any]:
    """A class differs if the images showed it to, or if a limit applies to it, whatever they showed.

    `silent` holds the classes of the heads that gave nothing to compare.
    """
    changed = {name for name, tally in tallies.items() if tally.differs}
    limits = stock_limits(merged)
    if unexplained := changed.difference(*(limit.classes for limit in limits)):
        names = tuple(name for name in tallies if name in unexplained)
        limits.append(Limit(names, "are not their model's own"))
    differs, notes = {name for limit in limits for name in limit.classes}, []
    for classes in dict.fromkeys(limit.classes for limit in limits):
        own = [limit for limit in limits if limit.classes == classes]
        total = sum((tallies[name] for name in classes), Tally())
        measured = total.in_words(file.name, images)
        if not total.differs:
            measured += " On other images it may differ."
        notes.append(f"{Limit(classes, ', and '.join(limit.effect for limit in own)).sentence()} {measured}")
    return {
        "task": stock_task(merged),
        "image_size": max(merged.spec.image_size),
        "differs": [name for name in merged.classes if name in differs],
        "not_compared": [name for name in merged.classes if name in silent and name not in differs],
        "notes": notes,
        "ultralytics": least_release(merged),
        "images": images,
        "compared": sum(tally.expected for tally in tallies.values()),
    }
