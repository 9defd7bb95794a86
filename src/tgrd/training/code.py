"""The source code that a stage runs."""

import sys
from pathlib import Path

_ONLY_WATCHING = ("tgrd.stages.monitor", "tgrd.stages.board", "tgrd.evaluation.")


def loaded_sources() -> list[Path]:
    """List this package's files that the process has imported, but for those that only watch a training."""
    names = (
        name
        for name in sorted(sys.modules)
        if name.startswith("tgrd.") and not name.startswith(_ONLY_WATCHING)
    )
    return [Path(file) for name in names if (file := sys.modules[name].__file__)]
