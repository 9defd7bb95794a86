"""Comparing the detections of a written file with those of the model that it was written from."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from tgrd.common.errors import counted, listed
from tgrd.data.detections import overlaps
from tgrd.data.images import open_rgb
from tgrd.detectors.base import Picture, Teacher
from tgrd.detectors.extras import Keypoints, Mask, RotatedBox, Task
from tgrd.detectors.yolo.detector import NMS_IOU
from tgrd.merging.models.grafted import named_heads
from tgrd.merging.models.joined import parts_of

CONFIDENCE, MOST = 0.1, 300  # the least score and the most detections that are usually compared
_LONGER_SIDE = 800  # of the images; masks are compared at this size
_SCORE, _PIXELS, _RADIANS, _MASK_SHARE, _IOU = 0.005, 1.0, 0.01, 0.05, 0.01  # what rounding may change
_SAME_OBJECT = 0.5  # IoU


@dataclass(frozen=True, eq=False)
class Seen:
    """One detection, from either program."""

    name: str
    score: float
    box: np.ndarray
    task: Task = "detect"
    extra: Any = None  # [H, W] a mask, [K, 2 or 3] keypoints, or [5] a rotated box


@dataclass(frozen=True)
class Tally:
    """What a file makes of a model's detections. Tallies can be added."""

    same: int = 0  # to within rounding
    changed: int = 0  # the same object, with another score, box, mask, keypoints or angle
    missed: int = 0
    added: int = 0  # the file gives them, and the model does not

    def __add__(self, other: Tally) -> Tally:
        return Tally(*map(sum, zip(astuple(self), astuple(other), strict=True)))

    def __bool__(self) -> bool:
        return any(astuple(self))

    @property
    def expected(self) -> int:
        return self.same + self.changed + self.missed

    @property
    def differs(self) -> bool:
        return bool(self.changed or self.missed or self.added)

    def in_words(self, file: str, images: int) -> str:
        """Say what `file` gave on this many images."""
        place = f"On {counted(images, 'image')}"
        if not self.expected:
            return f"{place} the model has no such detection, and {file} has {self.added or 'none'}."
        if not self.differs:
            return f"{place}, {file} gives the same {counted(self.same, 'detection')} as the model."
        same, changed, missed, added = (count or "none" for count in astuple(self))
        return (
            f"{place} the model has {counted(self.expected, 'such detection')}. {file} gives {same} of them "
            f"unchanged, alters {changed}, misses {missed}, and adds {added} of its own."
        )


def not_compared(file: str, classes: Sequence[str], images: int, option: str) -> str:
    """Return the sentence for classes whose network gave nothing to compare."""
    return (
        f"{file} was NOT COMPARED for {listed(classes)}: their network finds nothing in the "
        f"{counted(images, 'image')} of the check. To compare them, give {option} with images of them."
    )


def sample_pictures(paths: Sequence[Path], most: int, top_up: bool = True) -> list[Image.Image]:
    """Read up to `most` images, spread evenly. `top_up` adds photos that come with installed libraries."""
    chosen = [*paths[:: max(1, len(paths) // most)], *(_installed_photos() if top_up else ())]
    pictures = [open_rgb(path) for path in chosen[:most]]
    for picture in pictures:
        picture.thumbnail((_LONGER_SIDE, _LONGER_SIDE))
    return pictures


def _installed_photos() -> list[Path]:
    """Return Ultralytics' two photos of people, without importing it, or else Matplotlib's portrait."""
    package = find_spec("ultralytics")
    if package and package.origin and (photos := sorted(Path(package.origin).parent.glob("assets/*.jpg"))):
        return photos
    from matplotlib.cbook import get_sample_data

    return [Path(str(get_sample_data("grace_hopper.jpg", asfileobj=False)))]


def classes_by_head(model: Teacher) -> Iterator[list[str]]:
    """Yield the classes that each network or branch gives."""
    for part, names in parts_of(model):
        for _, given in named_heads(part, names):
            yield [name for name in dict.fromkeys(given) if name is not None]


def seen_by(
    model: Teacher, image: Image.Image, confidence: float = CONFIDENCE, most: int = MOST
) -> list[Seen]:
    """Return the model's own detections, best first."""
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


def compare(
    expected: Sequence[Seen], found: Sequence[Seen], confidence: float
) -> Iterator[tuple[str, Tally]]:
    """Yield the class and the outcome of each detection that scores over `confidence` in one image."""
    spare = [seen for seen in above(found, confidence) if not _is_among(seen, expected, is_expected=False)]
    lacking = []
    for seen in above(expected, confidence):
        if _is_among(seen, found, is_expected=True):
            yield seen.name, Tally(same=1)
        else:
            lacking.append(seen)
    for seen in lacking:
        twin = next((other for other in spare if _is_same_object(seen, other)), None)
        spare = [other for other in spare if other is not twin]
        yield seen.name, Tally(changed=1) if twin else Tally(missed=1)
    yield from ((seen.name, Tally(added=1)) for seen in spare)


def above(detections: Sequence[Seen], confidence: float) -> list[Seen]:
    """Return the detections that no rounding could put under this confidence."""
    return [seen for seen in detections if seen.score > confidence + _rounding(confidence)]


def _rounding(score: float) -> float:
    return _SCORE * min(1.0, score / CONFIDENCE)


def _is_same_object(seen: Seen, other: Seen) -> bool:
    return seen.name == other.name and overlaps(seen.box[None], other.box[None]).item() >= _SAME_OBJECT


def _is_among(seen: Seen, others: Sequence[Seen], is_expected: bool) -> bool:
    """Say whether the other program gave this detection too, or left it out for a reason that is no fault."""
    others = [other for other in others if other.name == seen.name]
    if any(is_same(*((seen, other) if is_expected else (other, seen))) for other in others):
        return True
    if (seen.box[2:] - seen.box[:2]).min() < _PIXELS or (seen.task == "segment" and seen.extra.sum() < 4):
        return True  # stock Ultralytics drops a detection whose mask is empty
    better = np.array([other.box for other in above(others, seen.score)]).reshape(-1, 4)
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
