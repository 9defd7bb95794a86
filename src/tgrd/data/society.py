"""Which classes each member of the society knows, and which training images it holds."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from tgrd.common.files import atomic, read_json, write_json


@dataclass(frozen=True)
class Society:
    classes: list[str]  # C_∪
    shared: list[str]  # C_0
    experts: dict[str, list[str]]  # C_i, the shared classes first

    def save(self, path: Path) -> None:
        write_json(path, asdict(self))

    @staticmethod
    def load(path: Path) -> Society:
        return Society(**read_json(path))


@dataclass(frozen=True, eq=False)
class Holdings:
    """Indices into the training split."""

    initial: np.ndarray  # D_0
    calibration: np.ndarray  # images that no expert was trained on
    experts: Mapping[str, np.ndarray]  # D_i

    def cumulative(self, experts: Iterable[str]) -> np.ndarray:
        """Eq. 9: the images of the initial carrier and of these experts, each once."""
        return np.unique(np.concatenate([self.initial, *(self.experts[name] for name in experts)]))

    def save(self, path: Path) -> None:
        arrays: dict = {f"experts.{name}": images for name, images in self.experts.items()}
        with atomic(path) as scratch, scratch.open("wb") as file:
            np.savez(file, initial=self.initial, calibration=self.calibration, **arrays)

    @staticmethod
    def load(path: Path) -> Holdings:
        with np.load(path) as stored:
            experts = {
                key.removeprefix("experts."): stored[key] for key in stored if key.startswith("experts.")
            }
            return Holdings(stored["initial"], stored["calibration"], experts)
