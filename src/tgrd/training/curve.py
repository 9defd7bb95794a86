"""The loss curve of one training, as `dvc plots` reads it."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from tgrd.common.files import write_text

_POINTS = 50


@dataclass
class Curve:
    rows: list[dict[str, float]] = field(default_factory=list)
    pending: dict[str, float] = field(default_factory=dict)  # sums over the steps since the last row

    def add(self, done: int, steps: int, lr: float, terms: dict[str, float]) -> None:
        """Record step `done` of `steps`. Each row holds the means since the row before."""
        for name, value in {"total": sum(terms.values()), **terms}.items():
            self.pending[name] = self.pending.get(name, 0.0) + value
        if done % math.ceil(steps / _POINTS) == 0 or done == steps:
            count = done - (self.rows[-1]["step"] if self.rows else 0)
            self.rows.append(
                {"step": done, "lr": lr, **{name: sum_ / count for name, sum_ in self.pending.items()}}
            )
            self.pending = {}

    def write(self, path: Path) -> None:
        names = list(self.rows[0]) if self.rows else ["step", "lr", "total"]
        lines = [
            ",".join([str(row["step"]), *(f"{row[name]:.4g}" for name in names[1:])]) for row in self.rows
        ]
        write_text(path, "\n".join([",".join(names), *lines, ""]))
