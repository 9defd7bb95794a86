"""Asking DVC which stages are out of date, and putting them in the order in which to start them."""

import re
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import networkx
from dvc.exceptions import DvcException
from dvc.lock import LockError
from dvc.repo import Repo, lock_repo
from dvc.repo.reproduce import collect_stages, get_active_graph, plan_repro

from tgrd.common.errors import UserError
from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.running.cost import Work, work

_LAUNCHER = ["python", "src/stage.py"]
_DEVICE_CODE = "src/tgrd/runtime"  # a stage that depends on it chooses a device
_BUSY_SECONDS = 10  # the stages of a run that was just killed may still be stopping


@dataclass(frozen=True)
class Stage:
    name: str  # as a target of DVC
    kind: str  # the launcher's first argument, such as "expert"; empty for a stage of the user's own
    needs: tuple[str, ...]  # the stages of this run that must succeed first
    uses_device: bool
    work: Work
    chain: float  # the work of the longest chain of stages that starts with this one

    @property
    def log(self) -> Path:
        return paths.LOGS / (re.sub(r"[^\w@.-]", "_", self.name) + ".log")


@contextmanager
def locked_project() -> Iterator[Repo]:
    """Open the project in the working folder.

    No other DVC command starts or ends a stage within the block.
    """
    try:
        with Repo(_wait_for_lock=True) as repo, lock_repo(repo):
            yield repo
    except DvcException as error:
        raise UserError(f"DVC says: {error}" + (f": {error.__cause__}" if error.__cause__ else "")) from None


def out_of_date(
    repo: Repo, params: Params, targets: Sequence[str], queued: Collection[str] = ()
) -> list[Stage]:
    """List the stages up to the targets that have changed or are `queued`, and all that follow those.

    Each comes after the stages that it needs. Among those that are ready together, the ones that train
    nothing come first, since they are quick and show results, and then the longest chain.
    """
    graph = get_active_graph(repo.index.graph)  # an edge leads from a stage to one that it needs
    wanted = plan_repro(graph, collect_stages(repo, targets or ["dvc.yaml"]))
    stale: list[Any] = []
    for stage in wanted:
        if stage.addressing in queued or any(one in stale for one in graph[stage]) or _has_changed(stage):
            stale.append(stage)
    graph, stages = graph.subgraph(stale), dict[Any, Stage]()
    for stage in reversed(stale):
        words = stage.cmd.split() if isinstance(stage.cmd, str) else []
        kind, *arguments = words[2:] if words[:2] == _LAUNCHER and words[2:] else [""]
        own = work(params, kind, *arguments)
        stages[stage] = Stage(
            name=stage.addressing,
            kind=kind,
            needs=tuple(sorted(one.addressing for one in graph[stage])),
            uses_device=any(one.def_path == _DEVICE_CODE for one in stage.deps),
            work=own,
            chain=own.total + max((stages[one].chain for one in graph.predecessors(stage)), default=0),
        )
    order = networkx.lexicographical_topological_sort(graph.reverse(), key=lambda one: urgency(stages[one]))
    return [stages[stage] for stage in order]


def urgency(stage: Stage) -> tuple[bool, float, str]:
    """Of the stages that are ready, the one with the least value starts first."""
    return stage.work.total > 0, -stage.chain, stage.name


def longest_chain(stages: Sequence[Stage]) -> list[Stage]:
    """Return the stages that no number of jobs can run side by side, and that have the most work."""
    chain: list[Stage] = []
    following = [stage for stage in stages if not stage.needs]
    while following:
        chain.append(max(following, key=lambda stage: stage.chain))
        following = [stage for stage in stages if chain[-1].name in stage.needs]
    return chain


def _has_changed(stage: Any) -> bool:
    deadline = time.monotonic() + _BUSY_SECONDS
    while True:
        try:
            return stage.changed()
        except LockError as error:
            if time.monotonic() > deadline:
                raise UserError(
                    f"Another command is running {stage.addressing} or a stage beside it. {error}"
                ) from None
        stage.repo.lock.unlock()  # which the other command needs in order to end
        time.sleep(1)
        stage.repo.lock.lock()
