"""Running stages side by side on this machine."""

import os
import subprocess
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.running import ledger, logs, one_stage
from tgrd.running.display import Display
from tgrd.running.graph import urgency
from tgrd.running.stage import Stage

Share = Mapping[str, str]  # see `hardware.shares`


class _Job(NamedTuple):
    process: subprocess.Popen
    share: Share


def run_here(stages: Sequence[Stage], shares: Sequence[Share]) -> None:
    """Run each stage once those that it needs have succeeded, as many at once as there are shares."""
    waiting, free = list(stages), list(shares)
    running: dict[Stage, _Job] = {}
    succeeded: set[str] = set()
    failed: list[Stage] = []
    try:
        with Display(len(stages)) as display:
            while waiting or running:
                for stage in _ready(waiting, running, succeeded)[: len(free)]:
                    waiting.remove(stage)
                    running[stage] = _start(stage, free.pop(0))
                    display.start(stage, len(running), len(waiting))
                display.draw(running, waiting)
                ledger.keep_alive()
                time.sleep(0.05)
                for stage in [stage for stage, job in running.items() if job.process.poll() is not None]:
                    job = running.pop(stage)
                    _stop([job])
                    free.append(job.share)
                    if job.process.returncode == 0:
                        succeeded.add(stage.id)
                        display.succeed(stage)
                        continue
                    failed.append(stage)
                    _record_kill(stage, job.process.returncode)
                    display.fail(stage)
                    for dependant in _dependants(stage, waiting):
                        waiting.remove(dependant)
                        display.cancel(dependant, stage.id)
    except KeyboardInterrupt:
        note("Stopping. Finished stages are kept, and the same command goes on from here.")
        raise
    finally:
        _stop(list(running.values()))
    if failed:
        listed = "".join(f"\n  {stage.id}: {stage.log}" for stage in failed)
        raise UserError(
            f"{len(succeeded)} of {len(stages)} stages are done. These failed, for the reasons above and in "
            f"their logs:{listed}\nMend the cause, and the same command goes on from here."
        )


def _ready(waiting: Sequence[Stage], running: Iterable[Stage], succeeded: set[str]) -> list[Stage]:
    """Return the waiting stages that may start now, the most urgent first."""
    unfinished = {stage.id for stage in (*waiting, *running)}
    ready = (stage for stage in waiting if succeeded.issuperset(stage.needs))
    return sorted((stage for stage in ready if unfinished.isdisjoint(stage.follows)), key=urgency)


def _record_kill(stage: Stage, status: int) -> None:
    """End the log of a stage that had no time to end it."""
    if not logs.ending(stage.log):
        with suppress(OSError), stage.log.open("a", encoding="utf-8") as log:
            print(f"\nERROR: the stage's process exited with {status}\n{logs.FAILED}", file=log)


def _start(stage: Stage, share: Share) -> _Job:
    """The process is out of the terminal's reach: it stops, in good order, when its input closes."""
    stage.log.parent.mkdir(parents=True, exist_ok=True)
    with stage.log.open("wb") as log:
        process = subprocess.Popen(
            [*one_stage.command(stage), one_stage.UNTIL_INPUT_CLOSES],
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=subprocess.STDOUT,
            env=os.environ | dict(share),
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
    return _Job(process, share)


def _stop(jobs: Sequence[_Job]) -> None:
    for job in jobs:
        assert job.process.stdin
        job.process.stdin.close()
    for job in jobs:
        job.process.wait()


def _dependants(failed: Stage, waiting: Sequence[Stage]) -> list[Stage]:
    """Return the stages that need the failed one, directly or not. `waiting` lists each after its needs."""
    lost = {failed.id: failed}
    for stage in waiting:
        if lost.keys() & stage.needs:
            lost[stage.id] = stage
    return list(lost.values())[1:]
