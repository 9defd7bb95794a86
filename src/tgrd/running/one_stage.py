"""`dvc --wait-for-lock repro --single-item STAGE`, in a process that can be stopped at any moment.

    python -m tgrd.running.one_stage STAGE [--until-input-closes]

DVC rewrites dvc.lock in place, so plainly killing it could lose every stage's record.
"""

import _thread
import gc
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil

UNTIL_INPUT_CLOSES = (
    "--until-input-closes"  # the input is a pipe from `tgrd run`, which closes if that is killed
)
_WRITTEN_IN_PLACE = ("dvc.lock", "rwlock", ".gitignore")


def command(stage: str) -> list[str]:
    return [sys.executable, "-m", __name__, stage]


def environment() -> dict[str, str]:
    """This process's own, in which `python`, as dvc.yaml calls it, is this interpreter."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    return os.environ | {"PATH": path, "PYTHONUNBUFFERED": "1"}


def main(stage: str, *options: str) -> int:
    signal.signal(signal.SIGTERM, _stop)
    if UNTIL_INPUT_CLOSES in options:
        threading.Thread(target=_stop_when_input_closes, daemon=True).start()
    gc.set_threshold(50_000)  # DVC's imports and YAML trees would be searched for garbage again and again
    os.environ.update(environment())
    from dvc.cli import main as dvc

    _tolerate_lost_claims()
    status = dvc(["--wait-for-lock", "repro", "--single-item", stage])
    gc.freeze()
    return status


def _tolerate_lost_claims() -> None:
    """Let the stage be recorded although its claims on its files are gone.

    DVC keeps them by process id. On another node even `dvc status` takes the process for dead and drops them,
    and DVC here would then fail to release them, after the training.
    """
    from dvc import rwlock

    def tolerant(release: Callable[..., None]) -> Callable[..., None]:
        def release_each(lock: object, process: object, paths: list[str]) -> None:
            for path in paths:
                with suppress(AssertionError):
                    release(lock, process, [path])

        return release_each

    for name in vars(rwlock).keys() & {"_release_read", "_release_write"}:
        setattr(rwlock, name, tolerant(getattr(rwlock, name)))


def _stop_when_input_closes() -> None:
    os.read(sys.stdin.fileno(), 1)
    _thread.interrupt_main(signal.SIGTERM)
    _terminate_children()  # the main thread may be waiting for one


def _stop(*_: object) -> None:
    """End the stage's processes, and then DVC as Ctrl-C would, once it is not in the middle of a write."""
    if any(Path(file.path).name in _WRITTEN_IN_PLACE for file in psutil.Process().open_files()):
        threading.Timer(0.1, _thread.interrupt_main, [signal.SIGTERM]).start()
        return
    signal.signal(signal.SIGTERM, lambda *_: None)
    _, stubborn = psutil.wait_procs(_terminate_children(), timeout=5)
    for child in stubborn:
        with suppress(psutil.Error):
            child.kill()
    raise KeyboardInterrupt


def _terminate_children() -> list[psutil.Process]:
    children = psutil.Process().children(recursive=True)
    for child in children:
        with suppress(psutil.Error):
            child.terminate()
    return children


if __name__ == "__main__":
    try:
        sys.exit(main(*sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
