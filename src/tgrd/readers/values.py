"""Single values in annotation files, however they are spelled. A bad one raises ValueError."""

import reprlib
from typing import Any

MAX_NAME_LENGTH = 2048

_LARGEST = 1e15  # far past any coordinate or area, and safe to multiply
_FLAGS = {
    "": False,
    "none": False,
    "unspecified": False,
    "false": False,
    "no": False,
    "true": True,
    "yes": True,
}


def number(value: Any, what: str) -> float:
    try:
        result = float(value)
        if -_LARGEST < result < _LARGEST:
            return result
    except (TypeError, ValueError, OverflowError):
        pass
    if value is None:
        raise ValueError(f"{what} is missing")
    hint = " with a decimal point, not a comma" if isinstance(value, str) and "," in value else ""
    raise ValueError(f"{what} is {reprlib.repr(value)}, but must be a number{hint}")


def flag(value: Any, what: str) -> bool:
    if isinstance(value, int):
        return bool(value)
    word = str(value).strip().lower()
    return _FLAGS[word] if word in _FLAGS else bool(number(value, what))


def declared_size(width: Any, height: Any) -> tuple[int, int]:
    """Width and height, or (0, 0) where the file does not say."""
    across, down = round(number(width or 0, "width")), round(number(height or 0, "height"))
    if max(across, down) >= 2**31:
        raise ValueError(f"the size {across} x {down} is not that of an image")
    return (across, down) if min(across, down) > 0 else (0, 0)


def text(value: Any, what: str) -> str:
    if not isinstance(value, str | int | float) or not str(value).strip() or "\0" in str(value):
        raise ValueError(f"{what} is missing or is not text")
    if len(str(value)) > MAX_NAME_LENGTH:
        raise ValueError(f"{what} is longer than the limit of {MAX_NAME_LENGTH:,} characters")
    str(value).encode()  # half of a surrogate pair could be neither printed nor saved
    return str(value)
