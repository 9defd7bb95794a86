"""Reading a stage's log, which holds DVC's lines around the stage's own."""

import itertools
import re
from pathlib import Path

_BAR = re.compile(r"\d+%\|.*\|")
_DVC_AGAIN = re.compile(r"(Generating|Updating) lock file|To track the changes|Use `dvc push`")
_EXCEPTION = re.compile(r"(\[rank\d+\]: )?[\w.]+(Error|Exception):")
_AFTER_ERROR = re.compile(r"error: |ERROR: |Traceback|\[rank|\[?[WE]\d{3,4} ")  # DVC's and torchrun's lines
_ERROR_LINES = 15
_TAIL_BYTES = 4096


def outcome(log: Path) -> str:
    """Return what DVC did with a stage that succeeded."""
    text = _read(log)
    if "Running stage '" in text:
        return "done"
    return "restored" if "is cached - skipping run" in text else "unchanged"


def own_lines(log: Path) -> list[str]:
    """Return what the stage itself printed, without its progress bars."""
    lines = _lines(_read(log))
    start = next((number + 1 for number, line in enumerate(lines) if line.startswith("> ")), len(lines))
    end = next((number for number, line in enumerate(lines) if _DVC_AGAIN.match(line)), len(lines))
    return [line for line in lines[start:end] if not _BAR.search(line)]


def error_lines(log: Path) -> list[str]:
    """Why a stage failed: its own error, else its first traceback's end, else the end of the log.

    After a failure on several GPUs, the end is only torchrun's list of the processes.
    """
    lines = [line for line in _lines(_read(log)) if not _BAR.search(line)]
    for start, line in enumerate(lines):
        if line.startswith("error: "):
            own = itertools.takewhile(lambda more: not _AFTER_ERROR.match(more), lines[start + 1 :])
            return [line, *own][:_ERROR_LINES]
        if _EXCEPTION.match(line):
            return lines[: start + 1][-_ERROR_LINES:]
    return lines[-_ERROR_LINES:]


def progress_line(log: Path) -> str:
    """Return the stage's latest progress bar, as numbers alone, or else its latest line."""
    line = (_lines(_read(log, _TAIL_BYTES)) or [""])[-1]
    if bar := _BAR.search(line):
        return bar[0].partition("|")[0] + line[bar.end() :]
    return "starting" if not line or line.startswith(("> ", "Running stage")) else line


def _read(log: Path, last_bytes: int | None = None) -> str:
    try:
        with log.open("rb") as file:
            if last_bytes:
                file.seek(max(0, log.stat().st_size - last_bytes))
            return file.read().decode("utf-8", errors="replace")
    except OSError:  # the user may tidy the logs away during a run
        return ""


def _lines(text: str) -> list[str]:
    return [line.rstrip() for line in re.sub(r"\x1b\[[0-9;]*[A-Za-z]", "", text).splitlines() if line.strip()]
