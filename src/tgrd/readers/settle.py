"""Bring a split's labels and its images into agreement: sizes, EXIF rotation, boxes inside the image."""

import itertools
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from tgrd.common.cores import count_cores, in_threads
from tgrd.common.errors import UserError, some
from tgrd.common.progress import progress
from tgrd.data.dataset import Dataset
from tgrd.data.images import ImageFacts, inspect_image
from tgrd.data.pixels import Flaw
from tgrd.readers.draft import Draft
from tgrd.readers.findings import SKIP_BAD, Findings
from tgrd.readers.tree import is_file

_ROUNDING = 0.01  # pixels: a box that passes the edge by less is clipped without being counted
_TASK = 32  # images handed to a thread at once: handing one over costs more than checking a small one


class ImagesNotFound(UserError):
    """Not one of a split's images is there, though its labels were read."""


def settle(draft: Draft, split: str, verify: bool, findings: Findings) -> Dataset:
    """Without `verify`, an image that cannot be read passes if the labels declare its size."""
    declared = draft.dataset()
    results = _inspect(declared, draft.origin, split, verify, findings)
    wrong = _misfits(declared, results, draft, findings)
    kept = {image: fact for image, fact in enumerate(results) if fact and image not in wrong}
    declared, facts = declared.take(np.array(list(kept), dtype=np.int64)), list(kept.values())
    sizes = np.array([fact[:2] for fact in facts], dtype=np.int32).reshape(-1, 2)
    orientations = np.array([fact.orientation for fact in facts])
    dataset = replace(
        declared, sizes=sizes, digests=np.array([fact.digest for fact in facts], dtype=np.uint64)
    )
    stored = _as_stored(declared.sizes, sizes, orientations)
    if draft.in_fractions:
        scale = np.where(stored[:, None], declared.sizes, sizes)[dataset.owners()].astype(np.float64)
        dataset = replace(
            dataset, boxes=dataset.boxes * np.tile(scale, 2), areas=dataset.areas * scale.prod(1)
        )
    else:
        _refuse_fractions(dataset, draft.origin)
        unsized = (declared.sizes[:, 0] == 0) & (np.diff(dataset.offsets) > 0)
        _count(findings, "size taken from the image", dataset, np.flatnonzero(unsized))
    dataset = _upright(dataset, stored, orientations, findings)
    _count(findings, "image turned upright by its EXIF tag", dataset, np.flatnonzero(orientations > 1))
    unended = np.flatnonzero([fact.unended for fact in facts])
    _count(findings, "JPEG with no end marker read", dataset, unended)
    several = np.flatnonzero([fact.has_more for fact in facts])
    _count(findings, "file of several frames or pages read as its first", dataset, several)
    _warn_of_flaws(dataset, facts, split, findings)
    _warn_of_ignored_classes(dataset, split, findings)
    return _inside(dataset, draft.origin, findings)


def _warn_of_flaws(dataset: Dataset, facts: list[ImageFacts], split: str, findings: Findings) -> None:
    """Name the images that decode to little or nothing. A blank one matters only if it has boxes."""
    has_boxes = np.diff(dataset.offsets) > 0
    for flaw in Flaw:
        images = [image for image, fact in enumerate(facts) if fact.flaw == flaw]
        if flaw == Flaw.BLANK:  # and where all are blank, they are placeholders
            images = [image for image in images if has_boxes[image]] if len(images) < len(facts) else []
        if images:
            findings.warn(
                f"{len(images):,} of {len(facts):,} {split} images, such as {dataset.path(images[0])}, "
                f"{flaw.value}."
            )


def _warn_of_ignored_classes(dataset: Dataset, split: str, findings: Findings) -> None:
    labels = np.setdiff1d(dataset.labels[dataset.ignore], dataset.labels[~dataset.ignore])
    if len(labels):
        findings.warn(
            f"Every {split} box of {some([dataset.classes[label] for label in labels])} is marked `iscrowd` "
            "or `difficult`, so none is learned or scored. If they are single objects, set that mark to 0."
        )


def _count(findings: Findings, kind: str, dataset: Dataset, images: np.ndarray) -> None:
    if len(images):
        findings.repair(kind, dataset.path(images[0]), len(images))


def _inspect(
    dataset: Dataset, origin: Path, split: str, verify: bool, findings: Findings
) -> list[ImageFacts | None]:
    """Return the facts about each image file, or None for an image that is skipped."""
    images = range(len(dataset))

    def attempt(image: int) -> ImageFacts | UserError:
        try:
            return inspect_image(dataset.path(image), verify)
        except UserError as error:
            width, height = dataset.sizes[image]
            return error if verify or not width else ImageFacts(width, height, 1, 0)

    def attempt_task(start: int) -> list[ImageFacts | UserError]:
        return [attempt(image) for image in images[start : start + _TASK]]

    if (
        verify
        and images
        and not findings.skip_bad
        and not any(is_file(dataset.path(image)) for image in images)
    ):
        raise ImagesNotFound(
            f"{origin}: none of its {len(dataset):,} images was found, such as {dataset.path(0)}. "
            f"Give the images folder: nothing is downloaded. {SKIP_BAD}"
        )
    with closing(in_threads(attempt_task, range(0, len(images), _TASK), min(8, count_cores()))) as tasks:
        results = list(progress(itertools.chain.from_iterable(tasks), f"{split} images", len(dataset)))
    errors = {image: result for image, result in enumerate(results) if isinstance(result, UserError)}
    if errors and not findings.skip_bad:
        listing = some(list(errors.values()), 20, "\n  ")
        raise UserError(
            f"{origin}: {len(errors):,} of the {split} images cannot be read:\n  {listing}\n{SKIP_BAD}"
        )
    for image, error in errors.items():
        findings.fault(dataset.path(image), error)
    known = [None if isinstance(result, UserError) else result for result in results]
    if unread := [dataset.path(image) for image, fact in enumerate(known) if fact and not fact.digest]:
        findings.warn(
            f"{len(unread):,} {split} images could not be read, so only their labels were: {some(unread, 1)}."
        )
    return known


def _misfits(declared: Dataset, facts: list[ImageFacts | None], draft: Draft, findings: Findings) -> set[int]:
    """Return the images whose declared size is not theirs, either way up that their EXIF tags allow."""
    wrong = {}
    for image, (fact, said) in enumerate(zip(facts, map(tuple, declared.sizes.tolist()), strict=True)):
        if not fact or not said[0] or said == fact[:2]:
            continue
        # Fractions hold for a resized image, but not for one that was turned or cut.
        resized = draft.in_fractions and abs(said[0] * fact.height / (said[1] * fact.width) - 1) < 0.02
        if not resized and not (fact.orientation > 4 and said[::-1] == fact[:2]):
            wrong[image] = f"is {fact.width} x {fact.height}, but its labels say {said[0]} x {said[1]}"
    others = f" ({len(wrong):,} images differ)" if len(wrong) > 1 and not findings.skip_bad else ""
    for image, problem in wrong.items():
        findings.fault(
            declared.path(image),
            f"{draft.origin}: {declared.path(image)} {problem}{others}. Restore the image that was labelled, "
            "or mend the size and the boxes.",
        )
    return set(wrong)


def _refuse_fractions(dataset: Dataset, origin: Path) -> None:
    boxes = dataset.boxes
    if len(boxes) and np.abs(boxes).max() <= 1.5 and (boxes % 1).any() and dataset.sizes.min() > 8:
        raise UserError(f"{origin}: every box lies within one pixel. Write boxes in pixels, not fractions.")


def _as_stored(declared: np.ndarray, sizes: np.ndarray, orientations: np.ndarray) -> np.ndarray:
    """Return [N] whether the declared size shows that the boxes were drawn on the stored pixels."""
    return (declared[:, ::-1] == sizes).all(1) & (orientations > 4) & (declared != sizes).any(1)


def _upright(dataset: Dataset, stored: np.ndarray, orientations: np.ndarray, findings: Findings) -> Dataset:
    boxes = dataset.boxes.copy()
    for image in np.flatnonzero(stored).tolist():
        turned = boxes[dataset.span(image)][:, [1, 0, 3, 2]]
        width, height = dataset.sizes[image]
        if orientations[image] in (6, 7):
            turned[:, [0, 2]] = width - turned[:, [2, 0]]
        if orientations[image] in (7, 8):
            turned[:, [1, 3]] = height - turned[:, [3, 1]]
        boxes[dataset.span(image)] = turned
    owners = dataset.owners()
    _count(findings, "box turned with its image", dataset, owners[stored[owners]])
    return replace(dataset, boxes=boxes)


def _inside(dataset: Dataset, origin: Path, findings: Findings) -> Dataset:
    owners = dataset.owners()
    ordered = np.sort(dataset.boxes.reshape(-1, 2, 2), axis=1).reshape(-1, 4)
    boxes = ordered.clip(0, np.tile(dataset.sizes[owners], 2))
    whole, visible = ((each[:, 2:] - each[:, :2]).prod(1) for each in (ordered, boxes))
    keep = visible > 0
    clipped = keep & (np.abs(boxes - ordered) > _ROUNDING).any(1)
    _count(
        findings,
        "box with swapped corners put in order",
        dataset,
        owners[keep & (ordered != dataset.boxes).any(1)],
    )
    _count(findings, "box clipped to its image", dataset, owners[clipped])
    _count(findings, "box with no area dropped", dataset, owners[whole == 0])
    _count(findings, "box outside its image dropped", dataset, owners[~keep & (whole > 0)])
    if (far := visible < 0.75 * whole).sum() > 0.1 * len(boxes):
        findings.warn(
            f"{origin}: {far.sum():,} of {len(boxes):,} boxes lie well outside their images, such as in "
            f"{dataset.path(owners[far][0])}. Are corners and sizes mixed up, or were the images resized?"
        )
    areas = np.where(dataset.areas > 0, dataset.areas, visible)
    areas = np.where(clipped, np.minimum(areas, visible), areas)
    return replace(dataset, boxes=boxes, areas=areas).keep_boxes(keep)
