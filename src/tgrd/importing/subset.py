"""Keeping some of a trained detector's classes."""

import copy
from collections.abc import Sequence

from tgrd.detectors.base import Detector
from tgrd.detectors.families import build


def keep_classes(detector: Detector, classes: Sequence[str]) -> Detector:
    """Return a copy to train, with only these of its classes, in this order, each scoring as it did."""
    spec = detector.spec
    others = [f"{name} (row {row})" for row, name in enumerate(spec.classes) if name not in classes]
    unused = iter(others)  # rows are found by name, and the names of those that go may repeat
    detector = copy.copy(detector)
    names = tuple(name if name in classes else next(unused) for name in spec.classes)
    detector.spec = spec.model_copy(update={"classes": names})
    if spec.family != "faster_rcnn":
        return detector.with_classes(classes)
    # Without their rows, the softmax would hand the other classes' objects to the kept ones.
    kept = build(spec.model_copy(update={"classes": tuple(classes), "dropped": spec.dropped + len(others)}))
    kept.load_state_dict(detector.with_classes([*others, *classes]).state_dict())
    kept.history = detector.history
    return kept
