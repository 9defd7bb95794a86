"""How much of the experiment a project holds.

`all` is everything, `paper` is what the paper's three tables need, and `claim` is one carrier and its
`avg_fpn` control. Carriers and controls are left out of params.yaml. The reciprocal stages follow from the
carriers and the experts, so they are turned into comments in dvc.yaml.
"""

import re
from typing import Any

_MARK = "# Not in this scope: "
_RECIPROCAL = re.compile(r"(?m)^( +)(?:- losses-)?reciprocal:.*\n(?:\1 .*\n)*")  # an entry, with all under it
_REPORT, _WITHOUT = "cmd: python src/stage.py report", " without-reciprocal"


def narrow_params(values: Any, scope: str) -> None:
    """Remove from a preset's parameters the carriers and controls that the scope does not hold."""
    if scope != "all":
        for kind in [kind for kind in values["control"] if kind != "avg_fpn"]:
            _remove(values["control"], kind)
    if scope == "claim":
        for name in list(values["carriers"])[1:]:
            _remove(values["carriers"], name)


def _remove(section: Any, key: str) -> None:
    """Remove an entry, but keep the empty line that ruamel files under it when it ends its section."""
    following = section.ca.items.get(key)
    del section[key]
    if following:
        section.ca.items[list(section)[-1]] = following


def scoped_pipeline(text: str, scope: str) -> str:
    """Return the text of a dvc.yaml of any scope as that of this scope. All else in it stays as it is."""
    whole = text.replace(_MARK, "").replace(_REPORT + _WITHOUT, _REPORT)
    if scope != "claim":
        return whole
    narrow = _RECIPROCAL.sub(lambda entry: "".join(_MARK + line for line in entry[0].splitlines(True)), whole)
    return narrow.replace(_REPORT, _REPORT + _WITHOUT)


def has_reciprocal(pipeline: str) -> bool:
    """Tell whether the text of a dvc.yaml holds the reciprocal stages."""
    return bool(_RECIPROCAL.search(pipeline))
