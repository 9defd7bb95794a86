"""YOLO label files: one row per object, in fractions of the image's size."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from tgrd.common.errors import UserError
from tgrd.common.text import read_text
from tgrd.readers.draft import MAX_CLASSES
from tgrd.readers.findings import Findings
from tgrd.readers.other_formats import refuse_other_format
from tgrd.readers.shapes import POLYGON, Corners, enclosing
from tgrd.readers.values import number

MAX_LABEL_BYTES = 16 << 20
_SLACK = 0.5  # how far outside 0 to 1 a value may be and still be taken for a fraction
_MARGIN = 0.1  # of a box's size: how far outside it a keypoint may lie
_KEYPOINTS = "box with keypoints read as its box"


class RowReader:
    """Reads one dataset's files. Only all its rows together can show that its polygons are not polygons."""

    def __init__(self, keypoint_values: int, findings: Findings) -> None:
        self._keypoint_values, self._findings = keypoint_values, findings
        self._lengths: set[int] = set()  # of the rows read as polygons
        self._polygons = self._fitting = self._tracked = 0
        self._suspect = ""

    def read(self, path: Path, labels: Mapping[int, int]) -> list[tuple[int, Corners]]:
        """Return each row's label and corners. `labels` maps class indices to labels, unless it is empty."""
        boxes, repairs = [], []
        for line, row in enumerate(read_text(path, MAX_LABEL_BYTES).split("\n"), start=1):
            words = row.partition("#")[0].replace("\ufeff", "").split()
            if not words:
                continue
            try:
                if any("," in word or ";" in word for word in words):
                    raise ValueError(
                        "the row has commas or semicolons. Use spaces between values, and decimal points"
                    )
                label = label_of(words[0], labels)
                values, repair = self._outline(words[1:])
                boxes.append((label, corners_of(values)))
            except ValueError as error:
                refuse_other_format(path)
                raise UserError(f"{path}, line {line}: {error}.") from None
            if repair:
                repairs.append((repair, f"{path}, line {line}"))
            if repair == POLYGON:
                self._weigh(values, repairs[-1][1])
        for repair, place in repairs:
            self._findings.repair(repair, place)
        return boxes

    def state_doubts(self) -> None:
        if self._suspect and len(self._lengths) == 1 and self._fitting >= 0.8 * self._polygons:
            self._findings.warn(
                f"Rows were read as polygons, but look like boxes with keypoints, such as {self._suspect}. "
                "If they are, set `kpt_shape` in the dataset's yaml."
            )
        elif self._polygons and self._tracked == self._polygons:
            self._findings.warn(
                "Rows of 7 values were read as polygons, but look like predictions: a box, a confidence and "
                "a track id. If they are, remove the last two values."
            )

    def _outline(self, words: list[str]) -> tuple[list[float], str | None]:
        """Return the row's four box values or its polygon's points, and the repair that this is."""
        count = len(words)
        if self._keypoint_values and count != 4:
            if count != 4 + self._keypoint_values:
                raise ValueError(
                    f"the row has {count + 1} values, which does not fit `kpt_shape`: that needs "
                    f"{5 + self._keypoint_values}. Mend the row, or `kpt_shape`"
                )
            words, count = words[:4], 4
        values = [number(word, "a coordinate") for word in words]
        if count == 4:
            return values, None
        if (
            count > 4
            and count % 5 == 4
            and all(word.isdecimal() == (at % 5 == 4) for at, word in enumerate(words))
        ):
            raise ValueError("the row holds several boxes. Put each on a line of its own")
        if _has_visibilities(values):
            return values[:4], _KEYPOINTS
        if count < 4 or count % 2 or (_is_tracked(values) and values[5] > 1):
            raise ValueError(
                f"the row has {count + 1} values. Write `class x y width height`, or a class and the x y "
                "pairs of a polygon, with no confidence or track id. For keypoints, set `kpt_shape`"
            )
        return values, POLYGON

    def _weigh(self, values: list[float], place: str) -> None:
        self._polygons += 1
        self._tracked += _is_tracked(values)
        self._lengths.add(len(values))
        if len(self._lengths) > 1 or _is_oriented_box(values):  # keypoints are as many in every row
            return
        x, y, width, height = values[:4]
        for step in (2, 3):
            if points := _keypoints_inside(values, step):
                self._fitting += 1
                # A small polygon fits too, but then its second point is near the rest, and all are close.
                x1, y1, x2, y2 = enclosing(points)
                astray = abs(width - x) > width / 2 or abs(height - y) > height / 2
                if astray or (x2 - x1 >= 0.4 * width and y2 - y1 >= 0.4 * height):
                    self._suspect = self._suspect or place
                return


def label_of(word: str, labels: Mapping[int, int]) -> int:
    index = number(word, "the class index")
    known = labels or range(MAX_CLASSES)
    if not index.is_integer() or int(index) not in known:
        raise ValueError(
            f"no class has the index {word}; the names go from {min(known)} to {max(known)}. "
            "Mend the row, or add the class to the names"
        )
    return known[int(index)]


def corners_of(values: Sequence[float]) -> Corners:
    """Return a box's corners, from a centre and a size or from a polygon's points."""
    if min(values) < -_SLACK or max(values) > 1 + _SLACK:
        raise ValueError(
            f"{max(values, key=lambda value: abs(value - 0.5)):g} is not a fraction from 0 to 1. "
            "Divide pixel values by the image's width and height"
        )
    if len(values) == 4:
        x, y, width, height = values
        return x - width / 2, y - height / 2, x + width / 2, y + height / 2
    return enclosing(values)


def _is_oriented_box(values: list[float]) -> bool:
    """Tell whether these are four corners of about a parallelogram, whose diagonals share their middle."""
    if len(values) != 8:
        return False
    first, second, third, fourth = (complex(*values[at : at + 2]) for at in (0, 2, 4, 6))
    return abs(first + third - second - fourth) <= 0.2 * abs(first - third)


def _is_tracked(values: list[float]) -> bool:
    """Tell whether these could be a box, a confidence and a track's id."""
    return len(values) == 6 and values[5] >= 1 and values[5].is_integer() and max(values[:5]) <= 1 + _SLACK


def _has_visibilities(values: list[float]) -> bool:
    """Tell whether keypoints follow a box as x, y and 0, 1 or 2, in a way that no polygon could."""
    flags = set(values[6::3])
    if len(values) < 7 or len(values) % 3 != 1 or not flags <= {0, 1, 2}:
        return False
    if 2 in flags:
        return True
    many = len(values) >= 16  # a short polygon along the image's edge can have 0 or 1 in those places
    inside = bool(_keypoints_inside(values, 3)) or not any(values[4:])
    return inside and len(values) > 7 and (many or len(values) % 2 == 1)


def _keypoints_inside(values: list[float], step: int) -> list[float]:
    """Return the points after a box, if there are any and all lie in it.

    Unlabelled ones, at 0, are left out.
    """
    if (len(values) - 4) % step:
        return []
    x, y, width, height = values[:4]
    points = [point for point in zip(values[4::step], values[5::step], strict=True) if max(point) > 0]
    reach = 0.5 + _MARGIN
    if all(abs(across - x) <= reach * width and abs(down - y) <= reach * height for across, down in points):
        return [value for point in points for value in point]
    return []
