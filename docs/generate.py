"""Write the manual's reference of commands and of parameters from the code: python docs/generate.py

A command is described by its `--help`, and a key of params.yaml by the docstring under its field.
"""

import argparse
import ast
import importlib
import inspect
import json
from itertools import pairwise
from pathlib import Path
from types import UnionType
from typing import Literal, get_args, get_origin

from tgrd.cli import COMMANDS
from tgrd.config.params import Params
from tgrd.config.section import Section
from tgrd.config.society import Member
from tgrd.merging.settings import Merge, Recipe

REFERENCE = Path(__file__).parent / "reference"
NOTICE = "<!-- docs/generate.py writes this page from the code. Do not edit it. -->"

COMMANDS_INTRODUCTION = """\
Results go to standard output, and progress goes to standard error. A mistake ends with one message and the
exit status 1, or 2 if the options cannot be parsed."""
GUIDES = {
    "init": "../how-to/experiments.md#start-a-project",
    "use": "../how-to/experiments.md#start-a-project",
    "run": "../how-to/experiments.md#run-several-values-and-seeds",
    "status": "../tutorials/study.md",
    "cancel": "../how-to/cluster.md#submit-to-slurm",
    "check": "data.md",
    "plan": "../concepts/method.md",
    "score": "files.md#scores",
    "predict": "../how-to/deploy.md#predict",
    "merge": "../how-to/merge.md",
    "export": "../how-to/deploy.md#export",
    "compare": "../how-to/experiments.md#compare-experiments",
    "round": "../how-to/experiments.md#run-another-round",
    "certify": "../concepts/theory.md",
    "doctor": "../how-to/cluster.md#check-a-machine",
}

PARAMETERS_INTRODUCTION = """\
These are the keys of `params.yaml`. The defaults are the paper's recipe, and a
[preset](../how-to/experiments.md#start-a-project) changes some of them. An unknown key is an error. Keep
every section in the file, since DVC reads them."""
RECIPES = """\
Each recipe has these keys. A merge's `params.yaml` spells out each recipe's own defaults, and a key that you
leave out keeps its default."""


class Recorder(argparse.ArgumentParser):
    """A parser that remembers the arguments which a command adds to it."""

    def __init__(self):
        super().__init__(add_help=False)
        self.arguments = []

    def add_argument(self, *names, **options):
        self.arguments.append(super().add_argument(*names, **options))


def commands_page():
    parts = ["# Commands", NOTICE, COMMANDS_INTRODUCTION]
    for name in COMMANDS:
        module, parser = importlib.import_module(f"tgrd.commands.{name}"), Recorder()
        module.add_arguments(parser)
        parts += [f"## `tgrd {name}`", f"{module.__doc__} See the [guide]({GUIDES[name]})."]
        rows = [(f"`{spelling(action)}`", description(name, action)) for action in parser.arguments]
        if rows:
            parts.append(table(("Argument", "Meaning"), rows))
    return "\n\n".join(parts) + "\n"


def spelling(action):
    """Return an argument as a user types it, such as `--data PATH…`."""
    value = action.metavar or "|".join(action.choices or [action.dest.upper()])
    forms = {0: "", "+": f"{value}…", "*": f"[{value}…]", argparse.REMAINDER: f"[{value}…]"}
    return " ".join(filter(None, [", ".join(action.option_strings), forms.get(action.nargs, value)]))


def description(command, action):
    if not action.help:
        raise ValueError(f"{spelling(action)} of `tgrd {command}` has no help text.")
    return action.help % vars(action) + " (Required.)" * bool(action.required and action.option_strings)


def parameters_page():
    about = docstrings(Params)
    sections = {name: section_of(field.annotation) for name, field in Params.model_fields.items()}
    sections |= {"merge": Merge}
    plain = [name for name, section in sections.items() if section is None]
    parts = ["# Parameters", NOTICE, PARAMETERS_INTRODUCTION, keys_table(keys(Params, plain))]
    for name, section in sections.items():
        if section:
            has_names = get_origin(Params.model_fields[name].annotation) is dict and section is not Merge
            parts += [f"## `{name}{'.NAME' * has_names}`", about[name]]
            parts += [] if section is Member else [keys_table(keys(section))]  # these are among an expert's
    recipe = [(key, meaning) for key, _, meaning in keys(Recipe)]
    return "\n\n".join([*parts, RECIPES, table(("Key", "Meaning"), recipe)]) + "\n"


def section_of(annotation):
    """Return the section that a field can hold, alone or by name, or None if it holds a plain value."""
    held = get_args(annotation)[1] if get_origin(annotation) is dict else annotation
    held = get_args(held)[0] if isinstance(held, UnionType) else held
    return held if isinstance(held, type) and issubclass(held, Section) else None


def keys(section, names=None, prefix=""):
    """List a section's keys, each with its default and its meaning."""
    about = docstrings(section)
    for name in names or section.model_fields:
        field = section.model_fields[name]
        key = prefix + (field.alias or name)
        inner = None if field.default is None else section_of(field.annotation)  # one that is off is one key
        if inner and inner is not Recipe:
            yield from keys(inner, prefix=f"{key}.")
            continue
        default = None if field.is_required() or inner else field.get_default(call_default_factory=True)
        others = [f"`{choice}`" for choice in choices(field.annotation) if choice != default]
        shown = "" if inner else "Required" if field.is_required() else f"`{as_yaml(default)}`"
        yield f"`{key}`", shown + f" (or {', '.join(others)})" * bool(others), about[name]


def choices(annotation):
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    is_mapping = get_origin(annotation) is dict
    return [choice for part in get_args(annotation) if not is_mapping for choice in choices(part)]


def as_yaml(value):
    if isinstance(value, tuple):
        return f"[{', '.join(map(as_yaml, value))}]"
    if isinstance(value, float):
        return f"{value:.5f}".rstrip("0").rstrip(".")
    return value if isinstance(value, str) and value else json.dumps(value)


def docstrings(section):
    """Return the docstring under each field of a section, and fail if a field has none."""
    found = {}
    for owner in reversed([base for base in section.__mro__ if issubclass(base, Section)]):
        (definition,) = ast.parse(inspect.getsource(owner)).body
        for field, text in pairwise(definition.body):
            if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr):
                found[field.target.id] = " ".join(text.value.value.split())
    if missing := [name for name in section.model_fields if name not in found]:
        raise ValueError(f"{section.__name__} has no docstring under {', '.join(missing)}.")
    return found


def keys_table(rows):
    return table(("Key", "Default", "Meaning"), rows)


def table(columns, rows):
    lines = ["| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |" for row in (columns, *rows)]
    return "\n".join([lines[0], "|---" * len(columns) + "|", *lines[1:]])


def pages():
    return {REFERENCE / "commands.md": commands_page(), REFERENCE / "parameters.md": parameters_page()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8", newline="\n")
