"""What a format's reader returns: one split's labels as written, before any image is opened."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from tgrd.common.errors import UserError
from tgrd.data.dataset import TRUE_LABEL, Dataset, offsets_of
from tgrd.data.images import name_bytes

MAX_CLASSES = 30_000


@dataclass
class Draft:
    """Filled image by image, and box by box in any order."""

    origin: Path  # the file or folder to name in messages
    classes: Sequence[str] = ()
    category_ids: Sequence[int | str] = ()
    in_fractions: bool = False  # boxes are fractions of the image's size, not pixels
    files: list[str | Path] = field(default_factory=list)
    image_ids: list[int | str | None] = field(default_factory=list)
    sizes: list[tuple[int, int]] = field(default_factory=list)
    left_out: set[int] = field(default_factory=set)  # positions of images found faulty once added
    _rows: list[tuple] = field(default_factory=list)

    def add_image(self, file: str | Path, size: tuple[int, int] = (0, 0), id: int | str | None = None) -> int:
        """Return the image's position. `size` is the declared width and height, 0 when unknown."""
        self.files.append(file)
        self.sizes.append(size)
        self.image_ids.append(id)
        return len(self.files) - 1

    def add_box(
        self,
        image: int,
        label: int,
        corners: Sequence[float],
        ignore: bool = False,
        area: float | None = None,
        score: float = TRUE_LABEL,
    ) -> None:
        x1, y1, x2, y2 = corners
        area = abs((x2 - x1) * (y2 - y1)) if area is None else area
        self._rows.append((image, label, x1, y1, x2, y2, area, ignore, score))

    def without_boxes(self) -> list[str | Path]:
        owners = {row[0] for row in self._rows} | self.left_out
        return [file for image, file in enumerate(self.files) if image not in owners]

    def take(self, images: Sequence[int]) -> "Draft":
        """These images, each once, apart from those left out."""
        new = {old: new for new, old in enumerate(image for image in images if image not in self.left_out)}
        return replace(
            self,
            files=[self.files[image] for image in new],
            image_ids=[self.image_ids[image] for image in new],
            sizes=[self.sizes[image] for image in new],
            left_out=set(),
            _rows=[(new[row[0]], *row[1:]) for row in self._rows if row[0] in new],
        )

    def dataset(self) -> Dataset:
        if self.left_out:
            return self.take(range(len(self.files))).dataset()
        if len(self.classes) > MAX_CLASSES:
            raise UserError(f"{self.origin} has more classes than the limit of {MAX_CLASSES:,}. Keep fewer.")
        rows = np.array(self._rows, dtype=np.float64).reshape(-1, 9)
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        count = len(self.files)
        ids = [number if id is None else id for number, id in enumerate(self.image_ids, start=1)]
        return Dataset(
            classes=tuple(self.classes),
            category_ids=tuple(self.category_ids),
            files=np.array([name_bytes(file) for file in self.files], dtype=bytes),
            image_ids=np.array([json.dumps(id).encode() for id in ids], dtype=bytes),
            sizes=np.array(self.sizes, dtype=np.int32).reshape(-1, 2),
            digests=np.zeros(count, dtype=np.uint64),
            labelled=np.ones((count, len(self.classes)), dtype=bool),
            offsets=offsets_of(np.bincount(rows[:, 0].astype(np.int64), minlength=count)),
            boxes=rows[:, 2:6].copy(),
            labels=rows[:, 1].astype(np.int32),
            areas=rows[:, 6].copy(),
            ignore=rows[:, 7].astype(bool),
            scores=rows[:, 8].astype(np.float32),
        )
