"""What a read has to tell the user: the repairs it made, what looks wrong, and what it left out."""

from dataclasses import dataclass, field

from tgrd.common.errors import UserError

SKIP_BAD = "To leave faulty images out, use --skip-bad, or `skip_bad: true` for the dataset in params.yaml."


@dataclass(frozen=True)
class Repair:
    count: int
    example: str  # the first place where it was made


@dataclass
class Findings:
    skip_bad: bool = False
    repairs: dict[str, Repair] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)  # each faulty image or entry, and its fault
    _counted: set[tuple[str, str]] = field(default_factory=set)

    def repair(self, kind: str, example: object, count: int = 1) -> None:
        before = self.repairs.get(kind, Repair(0, str(example)))
        self.repairs[kind] = Repair(before.count + int(count), before.example)

    def repair_once(self, kind: str, place: object) -> None:
        """Record a repair only once, for a place that may be come upon several times."""
        if (kind, str(place)) not in self._counted:
            self._counted.add((kind, str(place)))
            self.repair(kind, place)

    def fault(self, item: object, problem: object) -> None:
        """One image's file or labels are faulty: stop, or with `skip_bad` let the caller leave it out."""
        if not self.skip_bad:
            raise UserError(f"{problem} {SKIP_BAD}") from None
        self.skipped.setdefault(str(item), str(problem))

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
