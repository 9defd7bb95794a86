"""What a read has to tell the user: the repairs it made and what looks wrong."""

from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Repair:
    count: int
    example: str  # the first place where it was made


@dataclass
class Findings:
    repairs: dict[str, Repair] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def repair(self, kind: str, example: object, count: int = 1) -> None:
        before = self.repairs.get(kind, Repair(0, str(example)))
        self.repairs[kind] = Repair(before.count + int(count), before.example)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)


def some(items: Sequence[object], shown: int = 3, separator: str = ", ") -> str:
    """The first few of a long list, for a message."""
    rest = f"{separator}and {len(items) - shown:,} more" if len(items) > shown else ""
    return separator.join(map(str, items[:shown])) + rest
