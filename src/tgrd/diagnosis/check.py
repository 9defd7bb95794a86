"""One line of what `tgrd doctor` reports."""

from dataclasses import dataclass

from tgrd.common.errors import UserError

PROJECT_CURE = "Mend what is named above, since a run would stop there too."
DEVICE_CURE = (
    "Install the torch build that fits this machine and update its driver (docs/how-to/install.md). "
    "Until then, set runtime.device to cpu, or give --device cpu."
)


@dataclass(frozen=True)
class Check:
    name: str
    finding: str
    cure: str | None = None  # None: it passed
    is_fatal: bool = True  # false: without the cure a run still works, but slowly or at a risk

    @property
    def has_failed(self) -> bool:
        return self.cure is not None and self.is_fatal

    @property
    def verdict(self) -> str:
        return "FAILED" if self.has_failed else "warning" if self.cure else "ok"


def explain(error: Exception) -> str:
    """Word an error for one line of the report."""
    said = str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {error}"
    return " ".join(said.splitlines()[:2])
