"""Finding the stages that several runs or combinations share, so that each is done once."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from dvc.repo import Repo

from tgrd.running.graph import launch_arguments
from tgrd.running.stage import Likeness, Stage
from tgrd.running.sweep import code_digest, digest
from tgrd.stages.launch import TRAININGS
from tgrd.stages.work import Work
from tgrd.tracking.project import DvcStage, is_restorable, stage_graph, stages_up_to

# A stage that trains nothing reruns for any key in these, but its output seldom changes with one.
_SELDOM_DECISIVE = ("experts", "carriers", "idtd")


def likenesses(repo: Repo, targets: Sequence[str]) -> dict[str, Likeness]:
    """Return the likeness of each stage that DVC's run cache can restore, by its name."""
    graph, code, found = stage_graph(repo), code_digest(), dict[DvcStage, Likeness]()
    for stage in stages_up_to(repo, targets):
        values = {key: value for dep in stage.params for key, value in dep.read_params().items()}
        command, needs = (stage.addressing, stage.cmd, code), list(graph[stage])
        exact = digest(command, values, sorted(found[need].exact for need in needs))
        if not _trains(stage):
            values = {key: value for key, value in values.items() if key not in _SELDOM_DECISIVE}
            needs = [need for need in needs if not _trains(need)]
        found[stage] = Likeness(exact, digest(command, values, sorted(found[need].close for need in needs)))
    return {stage.addressing: found[stage] for stage in found if is_restorable(stage)}


def _trains(stage: DvcStage) -> bool:
    return launch_arguments(stage)[0] in TRAININGS


def with_twins(stages: Sequence[Stage], under_way: Mapping[str, Likeness]) -> list[Stage]:
    """Make each stage wait for the first of its twins, so that what they share is done once.

    After an exact twin, a stage only restores the result. After a close one, DVC decides whether it can.
    `under_way` has the stages that earlier commands started, by their ids.
    """
    first_exact = {likeness.exact: name for name, likeness in under_way.items()}
    first_close = {likeness.close: name for name, likeness in under_way.items()}
    result = []
    for stage in stages:
        if own := stage.likeness:
            exact = first_exact.setdefault(own.exact, stage.id)
            close = first_close.setdefault(own.close, stage.id)
            if exact != stage.id:
                needs = (*stage.needs, exact)
                stage = replace(stage, needs=needs, is_shared=True, uses_device=False, work=Work())
            elif close != stage.id:
                stage = replace(stage, follows=(close,))
        result.append(stage)
    return result
