"""The one display of a run: a line for each stage that ends, and on a terminal a live table below them."""

import time
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Self

from rich.console import Console, Group
from rich.live import Live
from rich.table import Column, Table
from rich.text import Text

from tgrd.running import logs
from tgrd.running.stage import Stage
from tgrd.stages.launch import TRAININGS


class Display:
    def __init__(self, total: int) -> None:
        self._total, self._ended = total, 0
        self._console = Console(stderr=True, soft_wrap=True)
        self._live = Live(console=self._console, transient=True, auto_refresh=False)
        self._started: dict[str, float] = {}
        self._drawn_at = 0.0

    def __enter__(self) -> Self:
        if self._console.is_terminal:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()

    def start(self, stage: Stage, running: int, waiting: int) -> None:
        self._started[stage.id] = time.monotonic()
        if not self._console.is_terminal:
            self._print(f"started {stage.id} ({running} running, {waiting} waiting, {self._ended} ended)")

    def succeed(self, stage: Stage) -> None:
        """Show what the stage printed too. Of a training, that is its warnings and its last line."""
        lines = logs.own_lines(stage.log)
        if stage.kind in TRAININGS:
            lines = [line for line in lines[:-1] if line.startswith("warning")] + lines[-1:]
        self._end(f"{logs.outcome(stage.log)} {stage.id} in {self._elapsed(stage)}", "green", lines)

    def fail(self, stage: Stage) -> None:
        self._end(f"FAILED {stage.id}: see {stage.log}", "bold red", logs.error_lines(stage.log))

    def cancel(self, stage: Stage, cause: str) -> None:
        self._end(f"skipped {stage.id}, which needs {cause}", "yellow")

    def draw(self, running: Mapping[Stage, object], waiting: Sequence[Stage]) -> None:
        if not self._console.is_terminal or time.monotonic() - self._drawn_at < 0.5:
            return
        table = Table.grid(
            *(Column(no_wrap=True) for _ in range(2)),
            Column(ratio=1, no_wrap=True),
            padding=(0, 2),
            expand=True,
        )
        for stage in running:
            table.add_row(Text(stage.id, "bold"), self._elapsed(stage), Text(logs.progress_line(stage.log)))
        names = ", ".join(stage.id for stage in waiting)
        counts = (
            f"{self._ended} ended, {len(running)} running, {len(waiting)} waiting{': ' * bool(names)}{names}"
        )
        summary = Text(counts, "dim")
        summary.truncate(self._console.width, overflow="ellipsis")
        self._live.update(Group(table, summary), refresh=True)
        self._drawn_at = time.monotonic()

    def _end(self, headline: str, style: str, lines: Sequence[str] = ()) -> None:
        self._ended += 1
        self._print(f"[{self._ended}/{self._total}] {headline}", style)
        for line in lines:
            self._print(f"    {line}")

    def _print(self, line: str, style: str = "") -> None:
        self._console.print(Text(line, style))

    def _elapsed(self, stage: Stage) -> str:
        return str(timedelta(seconds=round(time.monotonic() - self._started[stage.id])))
