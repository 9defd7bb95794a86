"""The loss curve of one training, as `dvc plots` reads it."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from tgrd.common.files import write_text

_POINTS = 50
_WIDEST_GAP = 200  # steps between two rows, so that a long training's curve is never far behind


@dataclass
class Curve:
    rows: list[dict[str, float]] = field(default_factory=list)
    pending: dict[str, float] = field(default_factory=dict)  # sums over the steps since the last row

    def add(self, done: int, steps: int, lr: float, terms: dict[str, float]) -> None:
        """Record step `done` of `steps`. Each row holds the means since the row before."""
        for name, value in {"total": sum(terms.values()), **terms}.items():
            self.pending[name] = self.pending.get(name, 0.0) + value
        if done % min(math.ceil(steps / _POINTS), _WIDEST_GAP) == 0 or done == steps:
            self.end_row(done, lr)

    def end_row(self, done: int, lr: float) -> None:
        """Make a row of the steps up to `done` that are in none yet."""
        if self.pending:
            self.rows.append({"step": done, "lr": lr, **self._pending_means(done)})
            self.pending = {}

    def latest_total(self, done: int) -> float:
        """Return the mean loss of the last few steps up to `done`."""
        return (self._pending_means(done) or self.rows[-1])["total"]

    def _pending_means(self, done: int) -> dict[str, float]:
        count = done - (self.rows[-1]["step"] if self.rows else 0)
        return {name: sum_ / count for name, sum_ in self.pending.items()}

    def write(self, path: Path) -> None:
        names = list(self.rows[0]) if self.rows else ["step", "lr", "total"]
        lines = [
            ",".join([str(row["step"]), *(f"{row[name]:.4g}" for name in names[1:])]) for row in self.rows
        ]
        write_text(path, "\n".join([",".join(names), *lines, ""]))
