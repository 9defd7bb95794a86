"""Running a merged .pt through stock Ultralytics, and comparing what it finds with what it should find."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

from tgrd.data.detections import overlaps
from tgrd.data.images import open_rgb
from tgrd.detectors.base import Picture, Teacher
from tgrd.detectors.extras import Keypoints, Mask, RotatedBox, Task
from tgrd.detectors.teachers.foreign import first_line
from tgrd.detectors.yolo.detector import NMS_IOU
from tgrd.detectors.yolo.folding import folded
from tgrd.detectors.yolo.library import ultralytics
from tgrd.merging.models.joined import Joined, parts_of
from tgrd.merging.models.stock_limits import Limit, least_release, stock_limits, stock_task
from tgrd.merging.models.stock_network import heads_of

CONFIDENCE = 0.1
_IMAGES, _LONGER_SIDE, _MOST = 4, 800, 300
_SCORE, _PIXELS, _RADIANS, _MASK_SHARE, _IOU = 0.005, 1.0, 0.01, 0.05, 0.01  # what rounding may change
_GUESSES, _LEAST_CONFIDENCE = 20, 1e-5  # of a head that finds nothing at CONFIDENCE

_Reference = tuple[Teacher, Collection[str]]  # a model, and the classes for which stock is held to it


@dataclass(frozen=True, eq=False)
class Seen:
    """One detection, from either program."""

    name: str
    score: float
    box: np.ndarray
    task: Task = "detect"
    extra: Any = None  # [H, W] a mask, [K, 2 or 3] keypoints, or [5] a rotated box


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
    that finds nothing in them is compared on its best guesses, however low their confidence.
    """
    paths = [*images[:: max(1, len(images) // _IMAGES)], *sorted(ultralytics("utils").ASSETS.glob("*.jpg"))]
    pictures = [open_rgb(path) for path in paths[:_IMAGES]]
    for image in pictures:
        image.thumbnail((_LONGER_SIDE, _LONGER_SIDE))  # masks are compared at this size
    rest = set(merged.classes).difference(*(names for _, names in originals))
    # Both sides run on the CPU, since a GPU's TF32 rounds by more than the differences that are looked for.
    on_cpu = [(model.cpu().eval(), names) for model, names in [*originals, (merged, rest)]]
    references = [(folded(model), names) for model, names in on_cpu if names]
    trials = [_trial(image, references) for image in pictures]
    shown = {seen.name for trial in trials for seen in _above(trial.expected, trial.confidence)}
    shown.update(*(limit.classes for limit in stock_limits(merged)))  # these differ in any case
    heads = list(_by_head(merged, references))
    for model, names in heads:
        if shown.isdisjoint(names) and (trial := _unsure_trial(model, names, pictures, merged.classes)):
            trials.append(trial)
    counts: dict[str, Counter[str]] = {name: Counter() for name in merged.classes}
    try:
        stock = ultralytics("models.yolo.model").YOLO(str(file.absolute()))
        given = [
            seen_by_stock(stock, trial.image, conf=trial.confidence, classes=trial.labels) for trial in trials
        ]
    except Exception as error:  # any is a finding, and must not cost the user the rest of the report
        failure = f"Stock Ultralytics FAILS to run {file.name} ({first_line(error)})."
        return _report(merged, counts, 0, []) | {"differs": list(merged.classes), "notes": [failure]}
    for trial, theirs in zip(trials, given, strict=True):
        floor = theirs[-1].score if len(theirs) == _MOST else trial.confidence
        for kind, ours, others in (("expected", trial.expected, theirs), ("found", theirs, trial.expected)):
            for detection in _above(ours, floor):
                counts[detection.name][kind] += 1
                counts[detection.name][f"{kind} only"] += not _is_among(detection, others, kind == "expected")
    silent = [label for _, names in heads if not any(counts[name] for name in names) for label in names]
    return _report(merged, counts, len(pictures), silent)


def _trial(image: Image.Image, references: Sequence[_Reference]) -> _Trial:
    lists = [seen_by(model, image) for model, _ in references]
    own = zip(lists, references, strict=True)
    expected = [seen for found, (_, names) in own for seen in found if seen.name in names]
    return _Trial(
        image, expected, max([CONFIDENCE, *(found[-1].score for found in lists if len(found) == _MOST)])
    )


def _unsure_trial(
    model: Teacher, names: Collection[str], pictures: Sequence[Image.Image], classes: Sequence[str]
) -> _Trial | None:
    """Return a trial of the model's best guesses at these classes, in the first image where it has some."""
    alone = Joined.of([model], list(names))
    for image in pictures:
        best = seen_by(alone, image, _LEAST_CONFIDENCE, _GUESSES)
        if best and _above(best, best[-1].score):
            return _Trial(image, best, best[-1].score, [classes.index(name) for name in names])
    return None


def _by_head(merged: Teacher, references: Sequence[_Reference]) -> Iterator[_Reference]:
    """Divide each reference's classes by the head of `merged` that gives them."""
    for part, names in parts_of(merged):
        for head in heads_of(part):
            given, names = names[: len(head.classes)], names[len(head.classes) :]
            for model, classes in references:
                if own := [name for name in dict.fromkeys(given) if name is not None and name in classes]:
                    yield model, own


def _above(seen: Sequence[Seen], confidence: float) -> list[Seen]:
    """Return the detections that no rounding could put under this confidence."""
    return [detection for detection in seen if detection.score > confidence + _rounding(confidence)]


def _rounding(score: float) -> float:
    return _SCORE * min(1.0, score / CONFIDENCE)


def seen_by(
    model: Teacher, image: Image.Image, confidence: float = CONFIDENCE, most: int = _MOST
) -> list[Seen]:
    (found,) = model.find([Picture(image)], confidence, most)
    seen = []
    for row, box in enumerate(found.boxes.numpy()):
        common = model.classes[found.labels[row]], found.scores[row].item(), box
        match found.extras and found.extras[row]:
            case Mask() as mask:
                seen.append(Seen(*common, "segment", mask.pixels(box, image.size)))
            case Keypoints(points):
                seen.append(Seen(*common, "pose", points))
            case RotatedBox(values):
                seen.append(Seen(*common, "obb", values))
            case _:
                seen.append(Seen(*common))
    return seen


def seen_by_stock(stock: Any, image: Image.Image, **options: Any) -> list[Seen]:
    """`stock` is an `ultralytics.YOLO`, of a checkpoint or an export."""
    usual = {"conf": CONFIDENCE, "max_det": _MOST, "retina_masks": True, "device": torch.device("cpu")}
    (result,) = stock.predict(image, verbose=False, **usual | options)
    if not len(result):
        return []
    boxes = result.obb if stock.task == "obb" else result.boxes
    extras = [None] * len(boxes)
    if stock.task == "obb":
        extras = boxes.xywhr.numpy()
    elif stock.task != "detect":
        extras = (
            result.masks.data.bool().numpy() if stock.task == "segment" else result.keypoints.data.numpy()
        )
    corners = boxes.xyxy.numpy().clip(0, image.size * 2)
    return [
        Seen(result.names[int(label)], score, box, stock.task, extra)
        for label, score, box, extra in zip(
            boxes.cls.tolist(), boxes.conf.tolist(), corners, extras, strict=True
        )
    ]


def _is_among(seen: Seen, others: Sequence[Seen], is_expected: bool) -> bool:
    """Say whether the other program gave this detection too, or left it out for a reason that is no fault."""
    others = [other for other in others if other.name == seen.name]
    if any(is_same(*((seen, other) if is_expected else (other, seen))) for other in others):
        return True
    if (seen.box[2:] - seen.box[:2]).min() < _PIXELS or (seen.task == "segment" and seen.extra.sum() < 4):
        return True  # stock drops a detection whose mask is empty
    better = np.array([other.box for other in _above(others, seen.score)]).reshape(-1, 4)
    return bool((np.abs(overlaps(seen.box[None], better) - NMS_IOU) < _IOU).any())  # rounding decided its NMS


def is_same(expected: Seen, found: Seen) -> bool:
    """Say whether `found` is the expected detection to within rounding, with all that it should have."""
    if expected.name != found.name or abs(expected.score - found.score) > _rounding(expected.score):
        return False
    if np.abs(expected.box - found.box).max() > _PIXELS or expected.task not in ("detect", found.task):
        return False
    if expected.task == "segment":
        return (expected.extra ^ found.extra).sum() <= 4 + _MASK_SHARE * expected.extra.sum()
    if expected.task == "pose":
        points = found.extra[: len(expected.extra)]
        limits = np.array([_PIXELS, _PIXELS, _SCORE])[: points.shape[1]]
        is_whole = len(points) == len(expected.extra)
        return is_whole and bool((np.abs(expected.extra[:, : len(limits)] - points) <= limits).all())
    limits = np.array([_PIXELS] * 4 + [_RADIANS])
    return expected.task == "detect" or bool((np.abs(expected.extra - found.extra) <= limits).all())


def _report(
    merged: Teacher, counts: dict[str, Counter[str]], images: int, silent: Collection[str]
) -> dict[str, Any]:
    """A class differs if the images showed it to, or if a limit applies to it, whatever they showed.

    `silent` holds the classes of the heads that gave nothing to compare.
    """
    changed = {name for name, count in counts.items() if count["expected only"] or count["found only"]}
    limits = stock_limits(merged)
    if unexplained := changed.difference(*(limit.classes for limit in limits)):
        limits.append(
            Limit(tuple(name for name in counts if name in unexplained), "are not their model's own")
        )
    differs, notes = {name for limit in limits for name in limit.classes}, []
    for classes in dict.fromkeys(limit.classes for limit in limits):
        own = [limit for limit in limits if limit.classes == classes]
        total = sum((counts[name] for name in classes), Counter())
        measured = (
            f"On {images} images, it gives {total['found']} of them in place of "
            f"{total['expected']}, and {total['expected'] - total['expected only']} are the same."
        )
        if not total:
            measured = f"The {images} images that were run show none of them."
        elif changed.isdisjoint(classes) and not any(limit.is_certain for limit in own):
            measured += " On other images they may not be."
        notes.append(f"{Limit(classes, ', and '.join(limit.effect for limit in own)).sentence()} {measured}")
    return {
        "task": stock_task(merged),
        "differs": [name for name in merged.classes if name in differs],
        "not_compared": [name for name in merged.classes if name in silent and name not in differs],
        "notes": notes,
        "ultralytics": least_release(merged),
        "images": images,
        "compared": sum(count["expected"] for count in counts.values()),
    }
