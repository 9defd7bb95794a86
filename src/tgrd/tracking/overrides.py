"""The `-S KEY=VALUE` options of `dvc exp run`, read and applied by DVC's own code."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from dvc.exceptions import DvcException
from dvc.utils.cli_parse import to_path_overrides
from dvc.utils.hydra import apply_overrides, get_hydra_sweeps
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from tgrd.common.errors import UserError

_PARAMS = "params.yaml"


def combinations(options: Sequence[str]) -> list[list[str]]:
    """Turn `a=1,2` and `b=3` into the combinations `a=1 b=3` and `a=2 b=3`."""
    for option in options:
        if set(to_path_overrides([option])) != {_PARAMS}:
            raise UserError(f"-S {option}: only keys of {_PARAMS} can be set.")
        try:
            get_hydra_sweeps(to_path_overrides([option]))
        except (HydraException, DvcException):
            raise UserError(
                f"-S {option} cannot be read. Write KEY=VALUE or KEY=A,B. Put a text with spaces or symbols "
                "in quotes of its own, as in -S \"report.title='A, B'\"."
            ) from None
    return [list(sweep[_PARAMS]) for sweep in get_hydra_sweeps(to_path_overrides(options))]


def overridden(params: str, overrides: Sequence[str]) -> str:
    """Return the text of params.yaml with one combination's values."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, _PARAMS)
        path.write_text(params, encoding="utf-8")
        try:
            apply_overrides(path, list(overrides))
        except (DvcException, OmegaConfBaseException) as error:
            raise UserError(str(error.__cause__ or error).splitlines()[0]) from None
        return path.read_text(encoding="utf-8")
