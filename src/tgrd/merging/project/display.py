"""The one progress display of a merge. It stands in for standard error, and sends the rest to a log."""

import io
import re
import shutil
import time
from typing import TextIO

_BAR = re.compile(r".*\d+%\|.*\|.*\]\s*")  # as tqdm draws it
_SHOWN = ("warning:", "skipped:")
_LOG_FILE_SECONDS = 20  # between two bars, where they cannot overwrite each other


class Display(io.TextIOBase):
    """Until `log` is set, every message is shown. Then only warnings are, each once."""

    def __init__(self, screen: TextIO) -> None:
        self.log: TextIO | None = None
        self._screen, self._title, self._pending = screen, "", ""
        self._shown: set[str] = set()
        self._width, self._drawn_at = 0, time.monotonic()

    def isatty(self) -> bool:
        return self._screen.isatty()

    def begin(self, title: str) -> None:
        """Name the stage that starts."""
        self._title = title
        self._draw(title)

    def say(self, text: str) -> None:
        """Show lines that stay."""
        self.clear()
        self._shown.update(text.splitlines())
        print(text, file=self._screen, flush=True)

    def clear(self) -> None:
        if self._width:
            print(f"\r{' ' * self._width}\r", end="", file=self._screen, flush=True)
        self._width = 0

    def write(self, text: str) -> int:
        *lines, self._pending = re.split(r"[\r\n]", self._pending + text)
        if _BAR.fullmatch(self._pending):  # a bar ends only where the next one starts
            lines, self._pending = [*lines, self._pending], ""
        for line in filter(str.strip, lines):
            if not _BAR.fullmatch(line):
                self._record(line)
            elif self.isatty() or time.monotonic() - self._drawn_at > _LOG_FILE_SECONDS:
                self._draw(f"{self._title.partition(' ')[0]} {line.strip()}".strip())
        return len(text)

    def _record(self, line: str) -> None:
        if self.log:
            print(line, file=self.log, flush=True)
        if (self.log is None or line.startswith(_SHOWN)) and line not in self._shown:
            self.say(line)

    def _draw(self, line: str) -> None:
        self._drawn_at = time.monotonic()
        if self.isatty():
            line = line[: shutil.get_terminal_size().columns - 1].ljust(self._width)
            self._width = len(line)
            print(f"\r{line}", end="", file=self._screen, flush=True)
        else:
            print(line, file=self._screen, flush=True)
