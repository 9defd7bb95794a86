"""Importing Ultralytics without its side effects."""

import functools
import importlib
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

import numpy as np
import torch
from PIL import Image

from tgrd.common.errors import UserError

REQUIREMENT = (
    "ultralytics>=8.4.190,<8.5"  # the `yolo` extra, which pip cannot find by name without a checkout
)


@functools.cache
def ultralytics(module: str) -> ModuleType:
    """Import a module such as `nn.tasks`. An Ultralytics that the caller has imported is used as it is."""
    try:
        if "ultralytics" not in sys.modules:
            with _contained():
                importlib.import_module("ultralytics.nn.tasks")
        return importlib.import_module(f"ultralytics.{module}")
    except ImportError as error:
        if isinstance(error, ModuleNotFoundError):
            cure = f'Install it with: pip install "{REQUIREMENT}" (its licence is AGPL-3.0).'
        else:
            cure = (
                "If OpenCV lacks libGL, install libgl1 or replace opencv-python with opencv-python-headless."
            )
        raise UserError(
            f"A YOLO model needs Ultralytics, which cannot be imported ({error}). {cure}"
        ) from None


@contextmanager
def _contained() -> Iterator[None]:
    """Keep the block from the network and the user's settings, then undo what it did to the process."""
    environment = dict(os.environ)
    cv2 = importlib.import_module("cv2")
    threads = cv2.getNumThreads()
    patched = [(torch, "save"), (Image, "open"), (cv2, "imread"), (cv2, "imwrite"), (cv2, "imshow")]
    originals = [getattr(owner, name) for owner, name in patched]
    printing = dict(vars(torch._tensor_str.PRINT_OPTS))
    with tempfile.TemporaryDirectory() as settings, warnings.catch_warnings(), np.printoptions():
        os.environ.update(
            YOLO_OFFLINE="true", YOLO_AUTOINSTALL="false", YOLO_VERBOSE="false", YOLO_CONFIG_DIR=settings
        )
        try:
            yield
        finally:
            for key in os.environ.keys() - environment.keys():
                del os.environ[key]
            os.environ.update(environment)
            for (owner, name), original in zip(patched, originals, strict=True):
                setattr(owner, name, original)
            cv2.setNumThreads(threads)
            vars(torch._tensor_str.PRINT_OPTS).update(printing)
