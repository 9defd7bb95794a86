"""The ids that a COCO file gives to the images and classes, so that results can be scored against it."""

import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.predicting.inputs import absolute
from tgrd.readers.coco.annotations import read_annotations


def ids_from(path: Path, images: Sequence[Path], classes: Sequence[str]) -> tuple[list[Any], dict[str, Any]]:
    """Classes are matched by name, and an image by the longest ending that its path shares with one entry."""
    truth = read_annotations(path)
    category_ids = dict(zip(truth.classes, truth.category_ids, strict=True))
    if unknown := [name for name in classes if name not in category_ids]:
        if len(unknown) == len(classes):
            raise UserError(
                f"{path} has none of the model's classes ({', '.join(classes)}). Check the names."
            )
        note(f"note: {path} lacks these classes, so the results leave them out: {', '.join(unknown)}")
    by_ending: dict[tuple[str, ...], list[int]] = {}
    for index in range(len(truth)):
        for ending in _endings(truth.path(index)):
            by_ending.setdefault(ending, []).append(index)
    owners: dict[int, Path] = {}
    for image in images:
        fits = next((by_ending[ending] for ending in _endings(absolute(image)) if ending in by_ending), [])
        if len(fits) != 1:
            raise UserError(
                f"{path} has {len(fits) or 'no'} images named like {image}. Give the images that it lists, "
                "in the folders that it names."
            )
        if owners.setdefault(fits[0], image) != image:
            raise UserError(f"{owners[fits[0]]} and {image} are the same image of {path}. Give one of them.")
    if len(owners) < len(truth):
        note(f"note: {len(truth) - len(owners):,} images of {path} were not given; they will score as missed")
    return [truth.image_id(index) for index in owners], category_ids


def _endings(path: Path) -> list[tuple[str, ...]]:
    """Return every ending of a path, as folders and a file name, longest first."""
    parts = tuple(unicodedata.normalize("NFC", str(path)).replace("\\", "/").split("/"))
    return [parts[start:] for start in range(len(parts))]
