"""Recording a stage in dvc.lock when its work is done by this process, and not by a command of DVC's."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from dvc.repo import Repo

from tgrd.tracking.project import DvcStage, locked_project

_LOGGER = logging.getLogger("dvc")


@contextmanager
def project_logging_to(log: TextIO) -> Iterator[Repo]:
    """Lock the project in the working folder. DVC's messages go to `log`, and its cache holds links."""
    usual = _LOGGER.handlers, _LOGGER.propagate
    _LOGGER.handlers, _LOGGER.propagate = [logging.StreamHandler(log)], False
    try:
        with (
            locked_project(config={"cache": {"type": "reflink,hardlink,copy"}}) as repo,
            repo.scm_context(quiet=True),
        ):
            yield repo
    finally:
        _LOGGER.handlers, _LOGGER.propagate = usual


@contextmanager
def recording(stage: DvcStage, is_slow: bool, is_last: bool) -> Iterator[None]:
    """Remove the stage's outputs, and record those that the block writes, as `dvc repro` would.

    Only a slow stage goes into the run cache. The last one's outputs stay files of the user's own.
    """
    _LOGGER.info("Running stage '%s':\n> %s", stage.name, stage.cmd)
    stage.remove_outs()
    yield
    stage.save(run_cache=is_slow)
    stage.commit(relink=not is_last)
    stage.dump(update_pipeline=False)
