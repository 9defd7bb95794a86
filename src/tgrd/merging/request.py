"""What the user asked of `tgrd merge`."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Request:
    models: Sequence[Path]
    data: Sequence[Path]
    project: Path
    method: str = "auto"
    student: Path | None = None
    alias: Mapping[str, str] = field(default_factory=dict)  # old name -> new name
    names: Mapping[Path, Sequence[str]] = field(default_factory=dict)  # of a model's classes, in its order
    classes: Sequence[str] | None = None  # None: all
    exclusive: Sequence[Sequence[str]] | str = ()  # groups of classes, or "all"
    compute: float | None = None  # the most that the result may cost, over the first model
    background: Sequence[Path] = ()
    improve: Sequence[str] = ()
    epochs: float | None = None
    image_size: int | None = None
    batch_size: int = 16
    skip_bad: bool = False
    device: str = "auto"
    seed: int = 0
    overwrite: bool = False

    @property
    def files(self) -> list[Path]:
        """The models, and then the student if there is one."""
        return [*self.models, *filter(None, [self.student])]

    def record(self) -> dict[str, Any]:
        """Return, as JSON values, the options that decide the result."""
        values = asdict(self) | {"names": [self.names.get(path) for path in self.files]}
        del values["project"], values["device"], values["overwrite"]
        return json.loads(json.dumps(values, default=os.path.realpath))
