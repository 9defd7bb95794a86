"""Images as files that stay under a size, since reports are kept in git."""

import io
from collections.abc import Iterable, Iterator
from typing import Any

from PIL import Image


def encode(image: Image.Image, kind: str, **options: Any) -> bytes:
    file = io.BytesIO()
    image.save(file, kind, **options)
    return file.getvalue()


def first_under(limit: int, versions: Iterable[bytes]) -> bytes:
    """Return the first version of at most `limit` bytes, or else the last."""
    for data in versions:
        if len(data) <= limit:
            break
    return data


def shrinking(image: Image.Image) -> Iterator[Image.Image]:
    """Yield the image, then ever smaller copies."""
    yield image
    for scale in (0.8, 0.6, 0.45, 0.3):
        yield image.resize((round(image.width * scale), round(image.height * scale)), Image.Resampling.BOX)
