"""What one `tgrd run` has to do, in the workspace or in each combination of a sweep."""

from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from dvc.repo import Repo

from tgrd.config.params import Params
from tgrd.running.copies import working_copy
from tgrd.running.cost import Work
from tgrd.running.graph import in_order, out_of_date
from tgrd.running.stage import SAVING, Stage
from tgrd.running.sweep import Combination, Likeness, likenesses, with_twins
from tgrd.tracking.project import hash_ahead, read_again, stages_up_to


@dataclass(frozen=True)
class Run:
    """What was asked for. With no combination, it is a run of the workspace."""

    targets: Sequence[str]
    params: Params  # the workspace's, or the first combination's; `runtime` is the same in all
    combinations: Sequence[Combination] = ()

    def params_of(self, stage: Stage) -> Params:
        return next((own.params for own in self.combinations if own.name == stage.combination), self.params)


def plan(run: Run, queued: Container[str] = ()) -> list[Stage]:
    """List the stages that are out of date or `queued`, each after those that it waits for."""
    if not run.combinations:
        with hashed_project(run, "") as repo:
            return out_of_date(repo, run.params, run.targets, queued)
    stages: list[Stage] = []
    likeness: dict[str, Likeness] = {}
    for combination in run.combinations:
        with hashed_project(run, combination.name) as copy:
            own = out_of_date(copy, combination.params, run.targets, queued, combination.name)
            likeness |= likenesses(copy, run.targets, combination.name)
        needed = {need for stage in own for need in stage.needs}
        last = tuple(stage.id for stage in own if stage.id not in needed)
        stages += [*own, Stage(SAVING, "", last, False, Work(), 0, combination.name)] if own else []
    return in_order(with_twins(stages, likeness))


@contextmanager
def hashed_project(run: Run, combination: str) -> Iterator[Repo]:
    """Hold the lock of the workspace or of a combination's copy, after hashing its files without it."""
    with working_copy(combination) as repo:
        lock = Path("dvc.lock")
        if lock.exists():  # else every stage is out of date, whatever its files hold
            before = lock.read_bytes()
            hash_ahead(repo, stages_up_to(repo, run.targets))
            if before != lock.read_bytes():
                read_again(repo)
        yield repo
