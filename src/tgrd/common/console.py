"""Standard output that can hold any class name or path."""

import codecs
import io
import sys


def print_any_text() -> None:
    """Windows gives a pipe or a file its local code page, in which most letters are an error.

    Those get UTF-8. A terminal keeps its encoding, and shows an escape for a letter that it lacks.
    """
    stream = sys.stdout
    if isinstance(stream, io.TextIOWrapper) and codecs.lookup(stream.encoding).name != "utf-8":
        stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
