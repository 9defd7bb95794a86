"""The one exception that is shown to the user without a traceback."""

import difflib
from collections.abc import Iterable


class UserError(Exception):
    """A mistake that the user can mend. The message names the file or key, and the cure."""


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Return a hint to append to a message, or nothing when no known word is close."""
    close = difflib.get_close_matches(word, list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
