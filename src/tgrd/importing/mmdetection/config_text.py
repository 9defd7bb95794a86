"""Reading a config, which is Python text, as plain data. The text is parsed and never run."""

import ast
import re
from typing import Any

# Early in 2020 a checkpoint held its config files one after another, bases first, each under its path.
_PATH_LINE = re.compile(r"^(/|\.|\w:\\)[^\n=#]*\.py$", re.MULTILINE)


def parse_config(text: str) -> dict[str, Any]:
    """Return what the text assigns to names, or nothing if it is not Python.

    A value that only running it would give stays as its source text, so it equals no valid setting.
    """
    config: dict[str, Any] = {}
    try:
        for statement in ast.parse(_PATH_LINE.sub("", text)).body:
            match statement:
                case ast.Assign(targets=[ast.Name(id=name)], value=value):
                    config[name] = _inherit(config.get(name), _value(value, config))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return {}
    return config


def _value(node: ast.expr, names: dict[str, Any]) -> Any:
    match node:
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [_value(item, names) for item in items]
        case ast.Name(id=name):
            return names.get(name, name)
        case ast.Call(func=ast.Name(id="dict"), args=([] | [ast.Dict()]) as given, keywords=keywords):
            entries = _value(given[0], names) if given else {}
            for keyword in keywords:
                value = _value(keyword.value, names)
                entries |= value if keyword.arg is None and isinstance(value, dict) else {keyword.arg: value}
            return entries
        case ast.Dict(keys=keys, values=values):
            pairs = zip(keys, values, strict=True)
            return {key.value: _value(value, names) for key, value in pairs if isinstance(key, ast.Constant)}
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        return ast.unparse(node)


def _inherit(base: Any, own: Any) -> Any:
    """Lay a config's value over its base's, as MMDetection does."""
    if not (isinstance(base, dict) and isinstance(own, dict)) or own.get("_delete_"):
        return own
    return base | {key: _inherit(base.get(key), value) for key, value in own.items()}
