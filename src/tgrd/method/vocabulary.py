"""The carrier's growing list of classes (Eq. 5)."""

from collections.abc import Sequence


def extend(vocabulary: Sequence[str], classes: Sequence[str]) -> tuple[str, ...]:
    """κ_k: the vocabulary so far, then the classes that it lacks, in their own order."""
    return tuple(dict.fromkeys([*vocabulary, *classes]))
