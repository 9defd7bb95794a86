"""Keeping some of a trained detector's classes."""

from collections.abc import Sequence

from tgrd.detectors.base import Detector


def keep_classes(detector: Detector, classes: Sequence[str]) -> Detector:
    """A copy with only these of its classes, in this order."""
    return detector.with_classes(classes)
