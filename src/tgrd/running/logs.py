"""Reading a stage's log, which holds DVC's lines around the stage's own."""

import itertools
import re
from pathlib import Path
from typing import Any

# The first and the last line of each attempt at a stage. A requeued job adds to the same log.
STARTED, DONE, FAILED, STOPPED = (
    f"tgrd: the stage {word}." for word in ("starts", "is done", "failed", "was stopped")
)

_BAR = re.compile(r"\d+%\|.*\|")
_DVC_AGAIN = re.compile(
    r"(Generating|Updating) lock file|To track the changes|Use `dvc push`|tgrd: the stage"
)
_STEPS = re.compile(r"\| *(\d+)/(\d+) \[[\d:]+<([\d:]+|\?)[^\]]*?(?:loss ([-+.\de]+))?\]")  # in a bar
_EXCEPTION = re.compile(r"(\[rank\d+\]: )?[\w.]+(Error|Exception):")
_AFTER_ERROR = re.compile(r"error: |ERROR: |Traceback|\[rank|\[?[WE]\d{3,4} ")  # DVC's and torchrun's lines
_ERROR_LINES = 15
_TAIL_BYTES = 4096
_ATTEMPT_BYTES = 200_000  # enough for an error, even behind the reports of eight processes


def put_aside(log: Path) -> None:
    """Make room for a new log. The present one becomes earlier/STAGE.N.log."""
    log.parent.mkdir(parents=True, exist_ok=True)
    if log.exists():
        (folder := log.parent / "earlier").mkdir(exist_ok=True)
        names = (folder / f"{log.stem}.{number}.log" for number in itertools.count(1))
        log.rename(next(name for name in names if not name.exists()))


def last_attempt(log: Path) -> str:
    """Return the end of what the stage's latest attempt wrote, which is nothing if it has not started."""
    _, mark, after = _read(log, _ATTEMPT_BYTES).rpartition(STARTED)
    return mark + after


def ending(log: Path) -> str | None:
    """Return DONE, FAILED or STOPPED, or None if the stage still runs or had no time to say."""
    text = last_attempt(log)
    return next((mark for mark in (DONE, FAILED, STOPPED) if mark in text), None)


def outcome(log: Path) -> str:
    """Return what DVC did with a stage that succeeded."""
    text = _read(log)
    if "is cached - skipping run" in text:
        return "restored"
    return "unchanged" if "didn't change, skipping" in text else "done"


def own_lines(log: Path) -> list[str]:
    """Return what the stage itself printed, without its progress bars."""
    lines = _lines(_read(log))
    start = next((number + 1 for number, line in enumerate(lines) if line.startswith("> ")), len(lines))
    own = itertools.takewhile(lambda line: not _DVC_AGAIN.match(line), lines[start:])
    return [line for line in own if not _BAR.search(line)]


def error_lines(log: Path) -> list[str]:
    """Why a stage failed: its own error, else its first traceback's end, else the end of the log.

    After a failure on several GPUs, the end is only torchrun's list of the processes.
    """
    lines = [
        line for line in _lines(last_attempt(log)) if not (_BAR.search(line) or line.startswith("tgrd: "))
    ]
    for start, line in enumerate(lines):
        if line.startswith("error: "):
            own = itertools.takewhile(lambda more: not _AFTER_ERROR.match(more), lines[start + 1 :])
            return [line, *own][:_ERROR_LINES]
        if _EXCEPTION.match(line):
            return lines[: start + 1][-_ERROR_LINES:]
    return lines[-_ERROR_LINES:]


def error_line(log: Path) -> str:
    """Return the one line of `error_lines` that says the most."""
    lines = error_lines(log) or ["It wrote nothing."]
    own = [line for line in lines if not line.startswith(("ERROR: ", "> ", "Running stage"))] or lines
    return own[0].removeprefix("error: ") if own[0].startswith("error: ") else own[-1]


def progress_line(log: Path) -> str:
    """Return the stage's latest progress bar, as numbers alone, or else its latest line."""
    line = (_lines(_read(log, _TAIL_BYTES)) or [""])[-1]
    if bar := _BAR.search(line):
        return bar[0].partition("|")[0] + line[bar.end() :]
    return "starting" if not line or line.startswith(("> ", "Running stage", STARTED)) else line


def progress_figures(log: Path) -> dict[str, Any]:
    """Return `step`, `steps`, `loss` and `seconds_left` from the latest bar, as far as it shows them."""
    bars = _STEPS.findall(_read(log, _TAIL_BYTES).rpartition(STARTED)[2])
    if not bars:
        return {}
    step, steps, left, loss = next((bar for bar in reversed(bars) if bar[3]), bars[-1])  # not the scoring's
    figures: dict[str, Any] = {"step": int(step), "steps": int(steps)} | (
        {"loss": float(loss)} if loss else {}
    )
    if left != "?":
        figures["seconds_left"] = sum(
            int(part) * 60**power for power, part in enumerate(left.split(":")[::-1])
        )
    return figures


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
