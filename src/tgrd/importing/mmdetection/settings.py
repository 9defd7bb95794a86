"""One part of a config, with the checks that refuse by name what tgrd cannot rebuild."""

from __future__ import annotations

import reprlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any


class Unsupported(Exception):
    """Its text names a part of the checkpoint, and completes "The file has …"."""


@dataclass(frozen=True)
class Settings:
    values: dict[str, Any]
    place: str = ""  # such as "model.backbone."
    differences: list[str] = field(default_factory=list)  # shared by all the parts of one config

    def __contains__(self, key: str) -> bool:
        return self.values.get(key) is not None

    def get(self, key: str, default: Any = None) -> Any:
        value = self.values[key] if key in self else default
        return value.removeprefix("mmdet.") if key == "type" and isinstance(value, str) else value

    def part(self, key: str) -> Settings:
        """Return the settings under a key, which are empty if it is absent."""
        values = self.get(key, {})
        if not isinstance(values, dict):
            raise Unsupported(self.named(key))
        return Settings(values, f"{self.place}{key}.", self.differences)

    def steps(self) -> Iterator[Settings]:
        """List these settings and all that lie within them, as the steps of a pipeline do."""
        yield self
        for key, value in self.values.items():
            for inner in value if isinstance(value, list) else [value]:
                if isinstance(inner, dict):
                    yield from Settings(inner, f"{self.place}{key}.", self.differences).steps()

    def choice(self, key: str, *allowed: Any) -> Any:
        """Return a setting that must be one of these. The first is MMDetection's default."""
        if (value := self.get(key, allowed[0])) not in allowed:
            raise Unsupported(self.named(key))
        return value

    def require(self, **defaults: Any) -> None:
        """Refuse the config unless each of these settings is absent or has this value."""
        for key, default in defaults.items():
            self.choice(key, default)

    def prefer(self, **used: Any) -> None:
        """Take note of the settings that move only a few boxes, and for which tgrd uses these values."""
        for key, value in used.items():
            if self.get(key, value) != value:
                self.differences.append(f"{self.named(key)}, where tgrd uses {value!r}")

    def named(self, key: str) -> str:
        return f"{self.place}{key}={reprlib.repr(self.values.get(key))}"
