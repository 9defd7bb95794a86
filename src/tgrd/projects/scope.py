"""How much of the experiment a project holds.

`all` is everything, `paper` is what the paper's three tables need, and `claim` is one carrier and its
`avg_fpn` control. Carriers and controls are left out of params.yaml. The reciprocal stages follow from the
carriers and the experts, so they are turned into comments in dvc.yaml.
"""

import re
from pathlib import Path
from typing import Any

from tgrd.config.params import load_params
from tgrd.projects.render import inline, load_commented, load_preset, render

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


def rescoped_params(params: Path, scope: str) -> str:
    """Return the text of a project's params.yaml in another scope, with every other setting as it is.

    What the scope adds is the paper's, but a second carrier trains as long as the first and from its weights.
    """
    load_params(params)  # a mistake in it is named as such
    values, paper = load_commented(params), load_preset("paper")
    first = next(iter(values["carriers"].values()))
    if scope != "claim" and len(values["carriers"]) == 1 and first["family"] in paper["carriers"]:
        (other,) = paper["carriers"].keys() - {first["family"]}
        same = {key: first[key] for key in ("epochs", "seed", "weights", "train") if key in first}
        _add(values["carriers"], other, {"family": other, **same})
    for kind in paper["control"]:
        _add(values["control"], kind, paper["control"][kind])
    narrow_params(values, scope)
    return render(values)


def _add(section: Any, key: str, entry: Any) -> None:
    """Add an entry at the end of a section, unless it is there, and before the empty line that follows."""
    if key not in section:
        following = section.ca.items.pop(list(section)[-1], None)
        section[key] = inline(entry)
        if following:
            section.ca.items[key] = following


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
