"""Running stages side by side on this machine."""

import os
import subprocess
import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.running import one_stage
from tgrd.running.display import Display
from tgrd.running.graph import Stage, urgency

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
                ready = sorted((stage for stage in waiting if succeeded.issuperset(stage.needs)), key=urgency)
                for stage in ready[: len(free)]:
                    waiting.remove(stage)
                    running[stage] = _start(stage, free.pop(0))
                    display.start(stage, len(running), len(waiting))
                display.draw(running, waiting)
                time.sleep(0.05)
                for stage in [stage for stage, job in running.items() if job.process.poll() is not None]:
                    job = running.pop(stage)
                    _stop([job])
                    free.append(job.share)
                    if job.process.returncode == 0:
                        succeeded.add(stage.name)
                        display.succeed(stage)
                        continue
                    failed.append(stage)
                    display.fail(stage)
                    for dependant in _dependants(stage, waiting):
                        waiting.remove(dependant)
                        display.cancel(dependant, stage.name)
    except KeyboardInterrupt:
        note("Stopping. Finished stages are kept, and the same command goes on from here.")
        raise
    finally:
        _stop(list(running.values()))
    if failed:
        listed = "".join(f"\n  {stage.name}: {stage.log}" for stage in failed)
        raise UserError(
            f"{len(succeeded)} of {len(stages)} stages are done. These failed, for the reasons above and in "
            f"their logs:{listed}\nMend the cause, and the same command goes on from here."
        )


def _start(stage: Stage, share: Share) -> _Job:
    """The process is out of the terminal's reach: it stops, in good order, when its input closes."""
    stage.log.parent.mkdir(exist_ok=True)
    with stage.log.open("wb") as log:
        process = subprocess.Popen(
            [*one_stage.command(stage.name), one_stage.UNTIL_INPUT_CLOSES],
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
    lost = {failed.name: failed}
    for stage in waiting:
        if lost.keys() & stage.needs:
            lost[stage.name] = stage
    return list(lost.values())[1:]
