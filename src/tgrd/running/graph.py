"""Asking DVC which stages are out of date, and putting them in the order in which to start them."""

import time
from collections.abc import Container, Sequence
from dataclasses import replace
from pathlib import Path

import networkx
from dvc.lock import LockError
from dvc.repo import Repo

from tgrd.common.errors import UserError
from tgrd.config.params import Params
from tgrd.running.stage import Stage, stage_id
from tgrd.stages.work import work
from tgrd.tracking.project import DvcStage, restore, stage_graph, stages_up_to, unlocked

_LAUNCHER = ["python", "src/stage.py"]
_DEVICE_CODE = Path("src/tgrd/runtime")  # a stage that depends on it chooses a device
_BUSY_SECONDS = 10  # the stages of a run that was just killed may still be stopping


def out_of_date(
    repo: Repo, params: Params, targets: Sequence[str], queued: Container[str] = (), combination: str = ""
) -> list[Stage]:
    """List the stages up to the targets that have changed or whose ids are `queued`, and all that follow.

    A combination's copy takes at once what the run cache holds, so that this is neither priced nor queued.
    """
    graph, stale = stage_graph(repo), dict[DvcStage, Stage]()
    for stage in stages_up_to(repo, targets):
        needs = sorted(stale[need].id for need in graph[stage] if need in stale)
        is_waiting = needs or stage_id(combination, stage.addressing) in queued
        if is_waiting or (_has_changed(stage) and not (combination and restore(stage))):
            kind, *arguments = launch_arguments(stage)
            stale[stage] = Stage(
                name=stage.addressing,
                kind=kind,
                needs=tuple(needs),
                uses_device=_depends_on_device_code(stage),
                work=work(params, kind, *arguments),
                combination=combination,
            )
    return in_order(list(stale.values()))


def launch_arguments(stage: DvcStage) -> list[str]:
    """Return what follows `python src/stage.py`, or one empty word for a stage of the user's own."""
    words = stage.cmd.split() if isinstance(stage.cmd, str) else []
    return words[2:] if words[:2] == _LAUNCHER and words[2:] else [""]


def _depends_on_device_code(stage: DvcStage) -> bool:
    return any(_DEVICE_CODE.is_relative_to(dep.def_path) for dep in stage.deps)


def in_order(stages: Sequence[Stage]) -> list[Stage]:
    """Put each stage after those that it waits for, and work out its `chain`.

    Among those that are ready together, the ones that train nothing come first, since they are quick and show
    results, and then the longest chain.
    """
    by_id, graph = {stage.id: stage for stage in stages}, networkx.DiGraph()
    graph.add_nodes_from(by_id)
    for stage in stages:  # it may also wait for a stage of an earlier command
        graph.add_edges_from(
            (earlier, stage.id) for earlier in stage.needs + stage.follows if earlier in by_id
        )
    for name in reversed(list(networkx.topological_sort(graph))):
        after = max((by_id[later].chain for later in graph[name]), default=0)
        by_id[name] = replace(by_id[name], chain=by_id[name].work.total + after)
    order = networkx.lexicographical_topological_sort(graph, key=lambda name: urgency(by_id[name]))
    return [by_id[name] for name in order]


def urgency(stage: Stage) -> tuple[bool, float, str]:
    """Of the stages that are ready, the one with the least value starts first."""
    return stage.work.total > 0, -stage.chain, stage.id


def longest_chain(stages: Sequence[Stage]) -> list[Stage]:
    """Return the stages that no number of jobs can run side by side, and that have the most work."""
    chain: list[Stage] = []
    ids = {stage.id for stage in stages}
    following = [stage for stage in stages if ids.isdisjoint(stage.needs + stage.follows)]
    while following:
        chain.append(max(following, key=lambda stage: stage.chain))
        following = [stage for stage in stages if chain[-1].id in stage.needs + stage.follows]
    return chain


def _has_changed(stage: DvcStage) -> bool:
    deadline = time.monotonic() + _BUSY_SECONDS
    while True:
        try:
            return stage.changed()
        except LockError as error:
            if time.monotonic() > deadline:
                raise UserError(
                    f"Another command is running {stage.addressing} or a stage beside it. {error}"
                ) from None
        with unlocked(stage.repo):  # the other command needs the lock in order to end
            time.sleep(1)
