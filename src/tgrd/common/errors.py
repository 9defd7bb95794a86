"""The one exception that is shown to the user without a traceback, and help with its wording."""

import difflib
from collections.abc import Iterable, Sequence


class UserError(Exception):
    """A mistake that the user can mend. The message names the file or key, and the cure."""


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Return a hint to append to a message, or nothing when no known word is close."""
    close = difflib.get_close_matches(word, list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def some(items: Sequence[object], shown: int = 3, separator: str = ", ") -> str:
    """Return the first few of a long list, for a message."""
    rest = f"{separator}and {len(items) - shown:,} more" if len(items) > shown else ""
    return separator.join(map(str, items[:shown])) + rest


def listed(names: Sequence[str], most: int = 8) -> str:
    """Join the first names of classes or models, without any character that could steer a terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in some(names, most))


def counted(count: int, singular: str, plural: str = "") -> str:
    """Return a number with its noun, such as "1 image" or "2,000 images"."""
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"
