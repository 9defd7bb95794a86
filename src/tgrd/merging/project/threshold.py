"""The score from which a model's boxes count as sure, where no labels can calibrate it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tgrd.common.progress import note
from tgrd.detectors.base import Teacher
from tgrd.merging.models.joined import parts_of

# Each query is a softmax in which "no object" was given little weight, so wrong boxes score high too.
_SOFTMAX_QUERIES = ("detr", "table-transformer", "yolos")
_THEIR_THRESHOLD = 0.9


def raised_threshold(uncalibrated: Mapping[Path, Teacher]) -> float | None:
    """Return `label.threshold` for these models, whose classes lack true labels, or None for the default."""
    high = [str(path) for path, model in uncalibrated.items() if _scores_high(model)]
    if not high:
        return None
    why = f"{', '.join(high)} gives high scores to wrong boxes too"
    if len(high) == len(uncalibrated):
        note(f"{why}, so label.threshold is {_THEIR_THRESHOLD}.")
        return _THEIR_THRESHOLD
    note(
        f"warning: {why}, and the other models need a lower label.threshold, so many of its boxes will be "
        "wrong. Add --data with some true labels of its classes, which calibrate it."
    )
    return None


def _scores_high(model: Teacher) -> bool:
    inners: list[Any] = [part.spec.inner if part.spec.family == "hf" else None for part, _ in parts_of(model)]
    return all(inner and inner["config"]["model_type"] in _SOFTMAX_QUERIES for inner in inners)
