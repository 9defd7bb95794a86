"""Keeping some of a trained detector's classes."""

import copy
from collections.abc import Sequence

from tgrd.detectors.base import Detector
from tgrd.detectors.families import build


def keep_classes(detector: Detector, classes: Sequence[str]) -> Detector:
    """A copy with only these of its classes, in this order, each scoring as it did."""
    # Rows are found by name, so those that go get names that cannot repeat.
    unique = tuple(name if name in classes else f"\0{row}" for row, name in enumerate(detector.classes))
    detector = copy.copy(detector)
    spec = detector.spec = detector.spec.model_copy(update={"classes": unique})
    if spec.family != "faster_rcnn":
        return detector.with_classes(classes)
    # Without their rows, the softmax would hand the other classes' objects to the kept ones.
    others = [name for name in spec.classes if name not in classes]
    kept = build(spec.model_copy(update={"classes": tuple(classes), "dropped": spec.dropped + len(others)}))
    kept.load_state_dict(detector.with_classes([*others, *classes]).state_dict())
    kept.history = detector.history
    return kept
