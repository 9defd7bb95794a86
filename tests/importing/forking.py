"""Scripts in processes of their own that have never imported tgrd. So this module must not import it.

Importing torch and torchvision takes longer than most scripts, so each is forked from a server that has them.
"""

import gc
import multiprocessing
import os
import sys
import tempfile
from pathlib import Path

if "forkserver" in multiprocessing.get_all_start_methods():
    _CONTEXT = multiprocessing.get_context("forkserver")
    _CONTEXT.set_forkserver_preload(["pytest", "torch", "torchvision", "cv2"])
else:
    _CONTEXT = multiprocessing.get_context("spawn")


def run_script(script, folder, arguments, environment):
    """The standard output of a script that runs in `folder`, with `sys` imported. It must succeed."""
    with tempfile.TemporaryDirectory() as scratch:
        outputs = [Path(scratch, name) for name in ("stdout", "stderr")]
        process = _CONTEXT.Process(target=_child, args=(script, folder, arguments, environment, outputs))
        process.start()
        process.join()
        out, errors = (path.read_text(encoding="utf-8", errors="replace") for path in outputs)
    assert process.exitcode == 0, out[-2000:] + errors[-2000:]
    return out


def _child(script, folder, arguments, environment, outputs):
    gc.freeze()
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    assert "tgrd" not in sys.modules
    sys.modules["tgrd"], sys.argv = None, ["-c", *arguments]
    exec(script, {"__name__": "__main__", "sys": sys})
