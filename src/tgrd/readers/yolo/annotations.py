"""YOLO label files: one row per object, in fractions of the image's size."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from tgrd.common.errors import UserError
from tgrd.common.text import read_text
from tgrd.readers.draft import MAX_CLASSES
from tgrd.readers.findings import Findings
from tgrd.readers.values import number

MAX_LABEL_BYTES = 16 << 20
_SLACK = 0.5  # how far outside 0 to 1 a value may be and still be taken for a fraction


def read_rows(
    path: Path, labels: Mapping[int, int], keypoint_values: int, findings: Findings
) -> Iterator[tuple[int, tuple[float, float, float, float]]]:
    """Each row's label and corners. `labels` maps class indices to labels; when empty, they are the same."""
    for line, row in enumerate(read_text(path, MAX_LABEL_BYTES).split("\n"), start=1):
        words = row.partition("#")[0].replace("\ufeff", "").split()
        if not words:
            continue
        try:
            if any("," in word or ";" in word for word in words):
                raise ValueError(
                    "the row has commas or semicolons. Use spaces between values, and decimal points"
                )
            label = _label(words[0], labels)
            values = words[1:5] if len(words) == 5 + keypoint_values else words[1:]
            corners = _corners([number(word, "a coordinate") for word in values])
        except ValueError as error:
            raise UserError(f"{path}, line {line}: {error}.") from None
        if len(values) > 4:
            findings.repair("polygon read as its box", f"{path}, line {line}")
        yield label, corners


def _label(word: str, labels: Mapping[int, int]) -> int:
    index = number(word, "the class index")
    known = labels or range(MAX_CLASSES)
    if not index.is_integer() or int(index) not in known:
        raise ValueError(
            f"no class has the index {word}; the names go from {min(known)} to {max(known)}. "
            "Mend the row, or add the class to the names"
        )
    return known[int(index)]


def _corners(values: list[float]) -> tuple[float, float, float, float]:
    if len(values) < 4 or len(values) % 2:
        raise ValueError(
            f"the row has {len(values) + 1} values. Write `class x y width height`, or a class and the "
            "x y pairs of a polygon, with no confidence or track id"
        )
    if min(values) < -_SLACK or max(values) > 1 + _SLACK:
        raise ValueError(
            f"{max(values, key=lambda value: abs(value - 0.5)):g} is not a fraction from 0 to 1. "
            "Divide pixel values by the image's width and height"
        )
    if len(values) == 4:
        x, y, width, height = values
        return x - width / 2, y - height / 2, x + width / 2, y + height / 2
    xs, ys = values[::2], values[1::2]
    return min(xs), min(ys), max(xs), max(ys)
