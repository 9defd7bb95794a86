"""`dvc repro --single-item STAGE`, in a process that can be stopped at any moment and says how it ended.

    python -m tgrd.running.one_stage STAGE [--combination NAME] [--shared] [--until-input-closes]

DVC rewrites dvc.lock in place, so plainly killing it could lose every stage's record.
"""

import _thread
import argparse
import gc
import os
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path

import psutil

from tgrd.common.errors import UserError
from tgrd.running import logs
from tgrd.running.stage import SAVING, Stage
from tgrd.stages.launch import SHARED_VARIABLE

UNTIL_INPUT_CLOSES = "--until-input-closes"  # the input is a pipe from `tgrd run`, which may be killed
_WRITTEN_IN_PLACE = ("dvc.lock", ".gitignore")


def command(stage: Stage) -> list[str]:
    combination = [f"--combination={stage.combination}"] if stage.combination else []
    shared = ["--shared"] if stage.is_shared else []
    return [sys.executable, "-m", __name__, stage.name, *combination, *shared]


def main() -> int:
    parser = argparse.ArgumentParser()
    parser.add_argument("stage")
    parser.add_argument("--combination", default="")
    parser.add_argument("--shared", action="store_true")
    parser.add_argument(UNTIL_INPUT_CLOSES, action="store_true")
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, _stop)
    if args.until_input_closes:
        threading.Thread(target=_stop_when_input_closes, daemon=True).start()
    gc.set_threshold(50_000)  # DVC's imports and YAML trees would be searched for garbage again and again
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    os.environ.update(PATH=path, PYTHONUNBUFFERED="1")  # dvc.yaml's `python` is then this interpreter
    os.environ[SHARED_VARIABLE] = "1" * args.shared
    ending, status = logs.FAILED, 1
    try:
        print(logs.STARTED, flush=True)
        _run(args.stage, args.combination)
        ending, status = logs.DONE, 0
    except (UserError, OSError) as error:
        print(f"\nERROR: {error}", flush=True)
    except KeyboardInterrupt:
        ending, status = logs.STOPPED, 130
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    print(f"\n{ending}", flush=True)
    gc.freeze()
    return status


def _run(name: str, combination: str) -> None:
    from tgrd.running.copies import save_experiment, working_copy
    from tgrd.tracking.claims import guard_claims
    from tgrd.tracking.project import hash_ahead

    if combination and name == SAVING:
        print(f"> {SAVING}", save_experiment(combination), sep="\n", flush=True)
        return
    guard_claims()
    with working_copy(combination) as repo:
        hash_ahead(repo, [stage for stage in repo.index.stages if stage.addressing == name])
        repo.reproduce(name, single_item=True)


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
    sys.exit(main())
