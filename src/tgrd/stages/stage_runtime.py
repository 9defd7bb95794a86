"""What `runtime.processes: auto` means for one stage."""

import math

from tgrd.common.files import read_json
from tgrd.common.progress import note
from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.config.training import Overrides, Runtime
from tgrd.runtime.processes import count_processes
from tgrd.stages.work import work

# FLOPs for an image: more than a nano YOLO with a branch takes at 640 px, and less than a small YOLO alone.
_LEAST_FLOPS_TO_SHARE = 20e9


def runtime_for(params: Params, stage: str, *arguments: str) -> Runtime:
    """Return the runtime of `python src/stage.py STAGE ARGUMENTS`, with a number of processes that works."""
    runtime = params.runtime
    if runtime.processes != "auto" or (gpus := count_processes(runtime)) == 1:
        return runtime
    if stage == "merge" and runtime.nodes == 1 and _is_small_merge():
        processes, reason = 1, "so small a model would spend its time waiting for the other GPUs"
        reason += ". To use more, set runtime.processes"
    else:
        batch_size = _batch_size(params, stage, arguments)
        processes = count_processes(runtime, batch_size)
        reason = f"each needs an equal share of the batch of {batch_size}. To use all, set train.batch_size"
        reason += f" to a multiple of {gpus * runtime.nodes * runtime.accumulate}"
    if processes < gpus:
        note(f"Training on {processes} of the {gpus} GPUs, since {reason} in params.yaml.")
    return runtime.model_copy(update={"processes": processes})


def _is_small_merge() -> bool:
    """A nano YOLO's step is short, and would wait for the other processes at each of its many norms."""
    if not paths.MERGE_PLAN.is_file():
        return False
    plan = read_json(paths.MERGE_PLAN)
    return plan["first_flops"] * plan["compute"] < _LEAST_FLOPS_TO_SHARE


def _batch_size(params: Params, stage: str, arguments: tuple[str, ...]) -> int | None:
    """Return the stage's batch size, or None if it trains nothing.

    Where it may be one of several, as for an imported model of any family, this is their common divisor.
    """
    overrides: list[Overrides]
    if stage == "merge":
        recipes = [value for value in params.merge.values() if isinstance(value, dict)]
        family, overrides = "import", [{}, *(recipe.get("train", {}) for recipe in recipes)]
    elif (trained := work(params, stage, *arguments)).member:
        family, overrides = (params.experts | params.carriers)[trained.member].family, [trained.overrides]
    else:
        return None
    families = [family, *(params.train.families if family == "import" else ())]
    return math.gcd(
        *(params.train.resolved(name, keys).batch_size for name in families for keys in overrides)
    )
