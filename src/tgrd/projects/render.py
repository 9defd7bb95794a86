"""A preset is a few changes to paper.yaml. Rendering gives a whole params.yaml with its comments."""

import io
import json
from collections.abc import Mapping, MutableMapping
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap, CommentedSeq
from ruamel.yaml.emitter import RoundTripEmitter

from tgrd.common.text import load_yaml
from tgrd.config.params import parse_params, steps_for

_FOLDER = Path(__file__).parent / "presets"
_BASE = "base"  # the key with which a preset names the one that it builds on
_RECIPE = "recipe"  # the key with which it chooses `recommended` over `paper`; not inherited
_EVERY = "*"  # in `experts` or `carriers`, changes to all members
_LONGEST_LINE = 120


class _Emitter(RoundTripEmitter):
    def analyze_scalar(self, scalar: Any) -> Any:
        """Within brackets, ruamel leaves a name such as `?x` unquoted, and it would be read as a map."""
        analysis = super().analyze_scalar(scalar)
        analysis.allow_flow_plain &= not any(mark in scalar for mark in "?:")
        return analysis

    def write_comment(self, comment: Any, pre: bool = False) -> None:
        """Two spaces after its value, where ruamel would keep the column that it had after the old value."""
        if not pre and comment.value.startswith("#"):
            comment.start_mark.column = self.column + 2
        super().write_comment(comment, pre)


def _yaml() -> YAML:
    yaml = YAML()
    yaml.Emitter = _Emitter
    yaml.preserve_quotes = True
    yaml.width = 4096
    yaml.representer.add_representer(
        type(None), lambda dumper, _: dumper.represent_scalar("tag:yaml.org,2002:null", "null")
    )
    return yaml


def load_commented(path: Path) -> Any:
    """Return a YAML file's content, as maps that keep their comments."""
    return _yaml().load(path)


def load_preset(name: str, recipe: str | None = None) -> Any:
    """Read a preset's parameters, as maps that keep their comments. `recipe` replaces the preset's own.

    A preset leaves out a carrier by setting it to null.
    """
    if name == "paper":
        return load_commented(_FOLDER / "paper.yaml")
    changes = load_yaml(_FOLDER / f"{name}.yaml")
    values = load_preset(changes.pop(_BASE, "paper"), recipe="paper")
    own = changes.pop(_RECIPE, "paper")
    change(values, changes)
    for carrier in [name for name, member in values["carriers"].items() if member is None]:
        del values["carriers"][carrier]
    if (recipe or own) == "recommended":
        change(values, recommended())
    return values


def recommended() -> dict[str, Any]:
    """Return the changes that make the paper's recipe the recommended one."""
    return load_yaml(_FOLDER / "recommended.yaml")


def change(values: MutableMapping[str, Any], changes: Mapping[str, Any]) -> None:
    """Merge maps key by key. An empty map empties one."""
    for key, new in changes.items():
        for name in list(values) if key == _EVERY else [key]:
            if isinstance(new, Mapping) and new and isinstance(values.get(name), MutableMapping):
                change(values[name], new)
            else:
                values[name] = inline(new)


def replace_entries(section: MutableMapping[str, Any], entries: Mapping[str, Any]) -> None:
    """Give a name-keyed section other entries, one to a line."""
    section.clear()
    section.update({name: inline(entry) for name, entry in entries.items()})


def inline(value: Any) -> Any:
    """Return the value, set to be written on one line.

    If that would be long, each of its entries gets a line.
    """
    node: CommentedMap | CommentedSeq
    if isinstance(value, Mapping):
        node = CommentedMap({key: inline(entry) for key, entry in value.items()})
    elif isinstance(value, list | tuple):
        node = CommentedSeq(map(inline, value))
    else:
        return value
    if len(json.dumps(value, ensure_ascii=False, default=str).replace('"', "")) <= _LONGEST_LINE:
        node.fa.set_flow_style()
    return node


def render(values: Any) -> str:
    """Return the text of params.yaml, validated, with a step for each expert."""
    values["progressive"]["steps"] = inline(steps_for(len(values["experts"])))
    parse_params(YAML(typ="safe").load(text := dump(values)))
    return text


def dump(values: Any) -> str:
    text = io.StringIO()
    _yaml().dump(values, text)
    return text.getvalue()
