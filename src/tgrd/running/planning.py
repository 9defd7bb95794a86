"""What one `tgrd run` has to do, in the workspace or in each combination of a sweep."""

from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from dvc.repo import Repo

from tgrd.config.params import Params
from tgrd.running.copies import working_copy
from tgrd.running.graph import in_order, out_of_date
from tgrd.running.stage import SAVING, Likeness, Stage
from tgrd.running.sweep import Combination
from tgrd.running.twins import likenesses, with_twins
from tgrd.stages.work import Work
from tgrd.tracking.project import has_run_cache, hash_ahead, read_again, stages_up_to


@dataclass(frozen=True)
class Run:
    """What was asked for. With no combination, it is a run of the workspace."""

    targets: Sequence[str]
    params: Params  # the workspace's, or the first combination's; `runtime` is the same in all
    combinations: Sequence[Combination] = ()

    def params_of(self, stage: Stage) -> Params:
        return next((own.params for own in self.combinations if own.name == stage.combination), self.params)


def plan(
    run: Run, queued: Container[str] = (), under_way: Mapping[str, Likeness] | None = None
) -> list[Stage]:
    """List the stages that are out of date or `queued`, each after those that it waits for.

    `under_way` has the stages of earlier commands, by their ids. Their twins here wait for them.
    """
    stages: list[Stage] = []
    for name, params in ({own.name: own.params for own in run.combinations} or {"": run.params}).items():
        with hashed_project(run, name) as repo:
            own = out_of_date(repo, params, run.targets, queued, name)
            likeness = likenesses(repo, run.targets) if own else {}
        stages += [replace(stage, likeness=likeness.get(stage.name)) for stage in own]
        needed = {need for stage in own for need in stage.needs}
        if name and (last := tuple(stage.id for stage in own if stage.id not in needed)):
            stages.append(
                Stage(SAVING, kind="", needs=last, uses_device=False, work=Work(), combination=name)
            )
    ids = {stage.id for stage in stages}
    return in_order(
        with_twins(stages, {name: like for name, like in (under_way or {}).items() if name not in ids})
    )


@contextmanager
def hashed_project(run: Run, combination: str) -> Iterator[Repo]:
    """Hold the lock of the workspace or of a combination's copy, after hashing its files without it."""
    with working_copy(combination) as repo:
        lock = Path("dvc.lock")
        before = lock.exists() and lock.read_bytes()
        if before or has_run_cache(repo):  # else every stage must run, whatever its files hold
            hash_ahead(repo, stages_up_to(repo, run.targets))
        if before != (lock.exists() and lock.read_bytes()):
            read_again(repo)
        yield repo
