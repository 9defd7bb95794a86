"""A contact sheet of model-labelled boxes, to judge them by eye."""

from pathlib import Path

import numpy as np
from PIL import Image

from tgrd.common.files import atomic
from tgrd.data.dataset import TRUE_LABEL, Dataset
from tgrd.data.drawing import draw
from tgrd.data.images import open_rgb

_COLUMNS, _ROWS, _CELL = 4, 4, 400


def write_preview(data: Dataset, path: Path) -> None:
    """A true box shows its class. A model-labelled one adds its chance, and `?` if it is ignored."""
    filled = np.unique(data.owners()[data.scores != TRUE_LABEL])
    shown = np.random.default_rng(0).permutation(filled if len(filled) else len(data))[: _COLUMNS * _ROWS]
    sheet = Image.new("RGB", (_COLUMNS * _CELL, _ROWS * _CELL), "white")
    for cell, index in enumerate(shown):
        rows, scale = data.span(index), (_CELL - 4) / data.sizes[index].max()
        size = (data.sizes[index] * scale).round().astype(int).clip(1)
        names = [
            data.classes[label] + ("" if score == TRUE_LABEL else f" model {score:.2f}{'?' * int(ignore)}")
            for label, score, ignore in zip(
                data.labels[rows], data.scores[rows], data.ignore[rows], strict=True
            )
        ]
        image = open_rgb(data.path(index)).resize(tuple(size.tolist()))
        sheet.paste(
            draw(image, data.boxes[rows] * scale, names), (cell % _COLUMNS * _CELL, cell // _COLUMNS * _CELL)
        )
    with atomic(path) as scratch:
        sheet.save(scratch, "JPEG", quality=85)
