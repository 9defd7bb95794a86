"""params.yaml as a whole: its sections, the rules between them, and errors that name the key."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args

from pydantic import BaseModel, Field, NonNegativeInt, ValidationError

from tgrd.common.errors import UserError, did_you_mean
from tgrd.common.text import load_yaml
from tgrd.config.architecture import Architecture
from tgrd.config.method import Control, Evaluate, Idtd, Label, Planner, Progressive, Reciprocal, Report
from tgrd.config.section import Section
from tgrd.config.society import DataSource, Expert, Generated, Member, Partition
from tgrd.config.training import Overrides, Runtime, Train

S = TypeVar("S", bound=Section)
NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]*")  # names become file names, stage names and arguments


class Params(Section):
    format: Literal[1] = 1
    """The version of this file's layout."""
    seed: NonNegativeInt = 0
    """The seed of the progressive, control and reciprocal trainings, and of a random order. Experts and
    initial carriers have their own, so that several seeds share them."""
    runtime: Runtime = Runtime()
    """The hardware. No stage depends on this section, so a change reruns nothing."""
    generate: dict[str, Generated] = Field(default_factory=dict)
    """Datasets of drawn shapes, written to `data/generated/NAME`. Write `generate: {}` for none."""
    datasets: dict[str, DataSource]
    """Several datasets are joined by class name. An image that is in more than one is kept once with all its
    labels, and is not trained on if any of them validates on it."""
    partition: Partition = Partition()
    """Which classes and images each expert gets."""
    model: Architecture = Architecture()
    """The architecture of the experts and carriers that are trained here."""
    train: Train = Train()
    """Each training takes this section, then its family's entry in `families`, then its own stage's
    `train`."""
    experts: dict[str, Expert] = Field(min_length=1)
    """The experts, by name. A name starts with a letter, and has only letters, digits, `_` and `-`."""
    carriers: dict[str, Member] = Field(min_length=1)
    """The initial carriers, by name. They have the keys of an expert, without `classes` and `finetune`."""
    label: Label = Label()
    """How the models fill the gaps in partly labelled data."""
    idtd: Idtd = Idtd()
    """How the table of IDTD scores is measured."""
    plan: Planner = Planner()
    """The order in which a carrier visits the experts."""
    progressive: Progressive
    """How a carrier learns from the experts in turn."""
    control: Control
    """The trainings that a carrier is compared with. A control runs if its key is present."""
    reciprocal: Reciprocal = Reciprocal()
    """How each expert learns the classes that it lacks."""
    evaluate: Evaluate = Evaluate()
    """How the models are scored."""
    report: Report = Report()
    """The page and the tables."""
    merge: Overrides = Field(default_factory=dict)  # in a merge's project; `merging.settings` has its keys
    """Only a merge's project has this section."""


def steps_for(experts: int) -> list[dict[str, int]]:
    """DVC has no arithmetic, so `progressive.steps` spells out each step and the one before it."""
    return [{"k": k + 1, "prev": k} for k in range(experts)]


def load_params(path: Path = Path("params.yaml")) -> Params:
    return parse_params(load_yaml(path), str(path))


def parse_params(values: Any, source: str = "params.yaml") -> Params:
    """Validate everything, and report every problem at once."""
    if not isinstance(values, dict):
        raise UserError(
            f"{source} holds no parameters. Restore it from git, or write a preset: tgrd use demo"
        )
    try:
        params = Params.model_validate(values)
        problems = [*_check_names(params), *_check_overrides(params), *_check_links(params)]
    except ValidationError as error:
        problems = _explain(error, Params, values)
    if problems:
        raise UserError(f"{source}: " + "\n  ".join(dict.fromkeys(problems)))
    return params


def parse_section(schema: type[S], values: Any, key: str) -> S:
    """Check a section of params.yaml whose type another package defines, and return it."""
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        problems = (f"{key}.{problem}" for problem in _explain(error, schema, values))
        raise UserError("params.yaml: " + "\n  ".join(problems)) from None


def _check_names(params: Params) -> Iterator[str]:
    for section in ("generate", "datasets", "experts", "carriers"):
        names = list(getattr(params, section))
        for name in names:
            if not NAME.fullmatch(name):
                yield f"{section}.{name}: a name starts with a letter and has only letters, digits, _ and -."
        if len({name.lower() for name in names}) < len(names):
            yield f"{section}: two names differ only in case, and would share a file on some systems."
    for name in sorted(params.experts.keys() & params.carriers.keys()):
        yield f"{name!r} names both an expert and a carrier, whose IDTD rows would collide. Rename one."


def _check_overrides(params: Params) -> Iterator[str]:
    found: list[tuple[str, Section, Overrides]] = [
        ("progressive.train", params.train, params.progressive.train),
        ("reciprocal.train", params.train, params.reciprocal.train),
        *((f"train.families.{name}", params.train, keys) for name, keys in params.train.families.items()),
    ]
    for section in ("experts", "carriers"):
        for name, member in getattr(params, section).items():
            found.append((f"{section}.{name}.train", params.train, member.train))
            found.append((f"{section}.{name}.model", params.model, member.model))
    for key, base, overrides in found:
        values = {**base.model_dump(), **overrides}
        try:
            type(base).model_validate(values)
        except ValidationError as error:
            yield from (f"{key}.{problem}" for problem in _explain(error, type(base), values))


def _check_links(params: Params) -> Iterator[str]:
    if not (params.datasets or params.merge):  # a join needs none
        yield "datasets is empty. Name one, such as `main: {path: FOLDER}`."
    steps = steps_for(len(params.experts))
    if [step.model_dump() for step in params.progressive.steps] != steps:
        listed = ", ".join(f"{{k: {step['k']}, prev: {step['prev']}}}" for step in steps)
        yield f"progressive.steps does not fit {len(steps)} experts. Write:\n    steps: [{listed}]"
    order = params.plan.order
    if isinstance(order, tuple) and sorted(order) != sorted(params.experts):
        yield f"plan.order must name each expert once: {', '.join(params.experts)}."
    controls = params.control.model_fields_set
    if not controls or any(getattr(params.control, kind) is None for kind in controls):
        yield "control needs `joint: {}`, `avg_fpn: {}` or `together: {}`. To drop one, remove its key."
    if params.evaluate.split == "holdout" and not params.partition.holdout:
        yield "evaluate.split is holdout, but partition.holdout is 0. Set it to a share such as 0.2."
    if params.runtime.nodes > 1 and not params.runtime.launcher:
        yield "runtime.nodes is over 1, so runtime.launcher must name a command that starts them: srun."


def _explain(error: ValidationError, schema: type[BaseModel], values: Any) -> list[str]:
    by_key: dict[str, list[str]] = {}
    for problem in error.errors():
        path = _keys_in(values, problem["loc"])
        if problem["type"] == "extra_forbidden":
            text = "unknown key." + did_you_mean(path[-1], _keys_allowed(schema, path[:-1]))
        elif problem["type"] == "missing":
            path, text = [*path, str(problem["loc"][-1])], "is missing."
        elif isinstance(problem["input"], dict):
            text = problem["msg"].removeprefix("Value error, ") + "."
        else:
            text = f"{problem['msg'].removeprefix('Value error, ')}, not {problem['input']!r}."
        by_key.setdefault(".".join(path) or "the top level", []).append(text)
    return [f"{key}: {' Or: '.join(texts)}" for key, texts in by_key.items()]


def _keys_in(values: Any, location: tuple[int | str, ...]) -> list[str]:
    """Return the part of pydantic's location that is in the file: it also lists the members of unions."""
    path = []
    for key in location:
        in_list = isinstance(values, list) and isinstance(key, int) and key < len(values)
        if in_list or (isinstance(values, dict) and key in values):
            path.append(str(key))
            values = values[key]
    return path


def _keys_allowed(schema: Any, path: list[str]) -> list[str]:
    """Return the keys of the section at this path."""
    if isinstance(schema, type) and issubclass(schema, BaseModel):
        if not path:
            return list(schema.model_fields)
        return _keys_allowed(schema.model_fields[path[0]].annotation, path[1:])
    is_container = getattr(schema, "__origin__", None) in (dict, tuple)
    return [key for part in get_args(schema) for key in _keys_allowed(part, path[is_container:])]
