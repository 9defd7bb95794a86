"""The source code that a stage runs."""

import sys
from pathlib import Path


def loaded_sources() -> list[Path]:
    """The files of this package that the process has imported."""
    modules = [module for name, module in sorted(sys.modules.items()) if name.startswith("tgrd.")]
    return [Path(module.__file__) for module in modules if module.__file__]
