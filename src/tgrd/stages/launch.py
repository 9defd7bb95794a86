"""Starting a stage: validate every parameter, then run it here or under torchrun."""

import importlib
import os
import shlex
import socket
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Sequence
from contextlib import nullcontext

from tgrd.common.console import print_any_text
from tgrd.common.errors import UserError
from tgrd.config.params import load_params
from tgrd.config.training import Runtime
from tgrd.stages.board import redraw_restored
from tgrd.stages.edits import refusing_edits

TRAININGS = ("expert", "carrier", "progressive", "control", "reciprocal")
PARALLEL = (*TRAININGS, "evaluate", "merge")  # these can use several GPUs
PORT_VARIABLE = "TGRD_PORT"  # where nodes meet; `tgrd run --slurm` gives each job its own
SHARED_VARIABLE = "TGRD_SHARED"  # set for a stage that is only to be restored, and so was given no GPU


def main(argv: Sequence[str]) -> int:
    """`argv` is the script, the stage's name, and its arguments."""
    print_any_text()
    children: list[subprocess.Popen] = []
    if "DVC_STAGE" in os.environ:
        threading.Thread(target=_end_with_parent, args=(os.getppid(), children), daemon=True).start()
    is_recorded = "DVC_STAGE" in os.environ and "TORCHELASTIC_RUN_ID" not in os.environ
    try:
        with refusing_edits(os.environ["DVC_STAGE"]) if is_recorded else nullcontext():
            return _run(argv, children)
    except (UserError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


def _run(argv: Sequence[str], children: list[subprocess.Popen]) -> int:
    _, stage, *arguments = argv
    if os.environ.get(SHARED_VARIABLE) and stage in TRAININGS:
        raise UserError(
            "This training was to take another combination's result, but their inputs turned out to differ. "
            "Repeat the command, and it is trained."
        )
    params = load_params()
    if params.runtime.threads != "auto":  # torch reads this when it is imported, here and under torchrun
        os.environ["OMP_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = str(params.runtime.threads)
    is_worker = "TORCHELASTIC_RUN_ID" in os.environ
    if stage == "evaluate" and not is_worker:
        redraw_restored(group=arguments[0])
    if stage in PARALLEL and not is_worker:
        from tgrd.stages.stage_runtime import runtime_for  # most stages never import torch

        if command := torchrun_command(runtime_for(params, stage, *arguments)):
            children.append(subprocess.Popen([*command, *argv]))
            return children[0].wait()
    if stage in TRAININGS:
        _attach_monitor()
    importlib.import_module(f"tgrd.stages.{stage}").run(params, *arguments)
    return 0


def _attach_monitor() -> None:
    from tgrd.stages.monitor import monitor
    from tgrd.training.watching import EXTRA_WATCHERS

    EXTRA_WATCHERS[:] = [monitor]


def torchrun_command(runtime: Runtime) -> list[str] | None:
    """Return what to put before the script, or None when one process is enough."""
    from tgrd.runtime.processes import count_processes  # most stages never import torch

    processes = count_processes(runtime)
    if processes * runtime.nodes == 1:
        return None
    endpoint = "127.0.0.1:0"  # any free port
    if runtime.nodes > 1:
        endpoint = runtime.rendezvous or f"{socket.gethostname()}:{os.environ.get(PORT_VARIABLE, 29400)}"
    return [
        *(shlex.split(runtime.launcher) if runtime.nodes > 1 else []),
        *(sys.executable, "-m", "torch.distributed.run"),
        f"--nnodes={runtime.nodes}",
        f"--nproc-per-node={processes}",
        "--rdzv-backend=c10d",
        f"--rdzv-endpoint={endpoint}",
        f"--rdzv-id={uuid.uuid4().hex}",
        *(["--local-addr=127.0.0.1"] if endpoint.startswith("127.0.0.1:") else []),
    ]


def _end_with_parent(parent: int, children: list[subprocess.Popen]) -> None:
    """When DVC or torchrun is killed, stop too, or the next `dvc repro` would train beside an orphan."""
    while os.getppid() == parent:
        time.sleep(0.2)
    for child in children:
        child.terminate()
    os._exit(1)
