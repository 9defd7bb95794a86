"""The combinations of `tgrd run -S`: their parameters and names, and the stages that they share."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from dvc.repo import Repo
from ruamel.yaml import YAML

from tgrd.common.errors import UserError, did_you_mean
from tgrd.common.text import read_text
from tgrd.config.params import Params, parse_params
from tgrd.running.cost import Work
from tgrd.running.graph import launch_arguments
from tgrd.running.stage import Stage, stage_id
from tgrd.stages.launch import TRAININGS
from tgrd.tracking.overrides import combinations, overridden
from tgrd.tracking.project import DvcStage, stage_graph, stages_up_to

_LONGEST_NAME = 60
# A stage that trains nothing reruns for any key in these, but its output seldom changes with one.
_SELDOM_DECISIVE = ("experts", "carriers", "idtd")


@dataclass(frozen=True)
class Combination:
    name: str  # of its experiment, its working copy and its folder of logs
    overrides: tuple[str, ...]  # such as seed=1
    text: str  # of its params.yaml
    params: Params


def read_sweep(options: Sequence[str]) -> list[Combination]:
    """Return every combination of the -S options' values, each checked as params.yaml is."""
    base, listed, code = read_text(Path("params.yaml")), combinations(options), _code_digest()
    found: dict[str, Combination] = {}
    for overrides in listed:
        text = _with_overrides(base, overrides)
        values = _parsed(text)
        params = parse_params(values, f"With {' '.join(f'-S {override}' for override in overrides)}")
        varied = [override for override in overrides if not all(override in other for other in listed)]
        if any(map(_is_runtime, varied)):
            raise UserError("A key of `runtime` can have one value only, since it changes no result.")
        shown = varied or [override for override in overrides if not _is_runtime(override)][-2:]
        name = _name(shown, values, code)
        found.setdefault(name, Combination(name, tuple(overrides), text, params))
    return list(found.values())


def _with_overrides(text: str, overrides: Sequence[str]) -> str:
    for override in overrides:  # one at a time, in order to name the wrong one
        try:
            text = overridden(text, [override])
        except UserError as error:
            key, known = override.partition("=")[0], _keys(_parsed(text))
            if key[0] in "+~" or key in known:
                raise UserError(f"-S {override}: {error}") from None
            raise UserError(
                f"-S {override}: params.yaml has no key {key}.{did_you_mean(key, known)} "
                f"To add a key that it leaves out, write -S +{override}."
            ) from None
    return text


def _parsed(text: str) -> Any:
    return YAML(typ="safe").load(text)


def _keys(values: Any, prefix: str = "") -> list[str]:
    entries = values.items() if isinstance(values, dict) else ()
    return [key for name, value in entries for key in (f"{prefix}{name}", *_keys(value, f"{prefix}{name}."))]


def _is_runtime(override: str) -> bool:
    return override.lstrip("+~").startswith("runtime.")


def _name(overrides: Sequence[str], values: dict[str, Any], code: str) -> str:
    """Make a name such as `epochs-4_seed-1_3fa2c1`, which ends in a hash of all that decides the result.

    So the same command finds its combinations again, and after an edit it replaces no earlier experiment.
    """
    settings = (override.partition("=") for override in overrides)
    words = "_".join(f"{key.rpartition('.')[2]}-{value}".strip("+~-") for key, _, value in settings)
    words = re.sub(r"[^A-Za-z0-9_.]+|\.{2,}", "-", words)[:_LONGEST_NAME].strip("-.")
    return f"{words or 'run'}_{_digest(values | {'runtime': None}, code)[:6]}"


def _code_digest() -> str:
    files = sorted([Path("dvc.yaml"), *Path("src").rglob("*.py")])
    return _digest([(path.as_posix(), path.read_bytes()) for path in files])


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=repr).encode()).hexdigest()


class Likeness(NamedTuple):
    """Two hashes by which a stage finds its twin in another combination, before either has run."""

    exact: str  # equal if all upstream is equal, so that the results must be
    close: str  # equal if the results may turn out equal, as an expert's do when another expert is changed


def likenesses(repo: Repo, targets: Sequence[str], combination: str) -> dict[str, Likeness]:
    """Return the likeness of each stage that DVC's run cache can restore, by its id."""
    graph, found = stage_graph(repo), dict[DvcStage, Likeness]()
    for stage in stages_up_to(repo, targets):
        values = {key: value for dep in stage.params for key, value in dep.read_params().items()}
        command, needs = (stage.addressing, stage.cmd), list(graph[stage])
        exact = _digest(command, values, sorted(found[need].exact for need in needs))
        if not _trains(stage):
            values = {key: value for key, value in values.items() if key not in _SELDOM_DECISIVE}
            needs = [need for need in needs if not _trains(need)]
        found[stage] = Likeness(exact, _digest(command, values, sorted(found[need].close for need in needs)))
    return {stage_id(combination, stage.addressing): found[stage] for stage in found if _is_restorable(stage)}


def _trains(stage: DvcStage) -> bool:
    return launch_arguments(stage)[0] in TRAININGS


def _is_restorable(stage: DvcStage) -> bool:
    """Tell whether DVC keeps this stage's result in its run cache."""
    kept = (out.is_in_repo and not out.persist and (out.use_cache or out.is_decorated) for out in stage.outs)
    return bool(stage.cmd and stage.deps and stage.outs) and all(kept) and not stage.always_changed


def with_twins(stages: Sequence[Stage], likeness: Mapping[str, Likeness]) -> list[Stage]:
    """Make each stage wait for the first of its twins, so that what they share is done once.

    After an exact twin, a stage only restores the result. After a close one, DVC decides whether it can.
    """
    first_exact: dict[str, str] = {}
    first_close: dict[str, str] = {}
    result = []
    for stage in stages:
        if own := likeness.get(stage.id):
            exact = first_exact.setdefault(own.exact, stage.id)
            close = first_close.setdefault(own.close, stage.id)
            if exact != stage.id:
                needs = (*stage.needs, exact)
                stage = replace(stage, needs=needs, is_shared=True, uses_device=False, work=Work())
            elif close != stage.id:
                stage = replace(stage, follows=(close,))
        result.append(stage)
    return result
