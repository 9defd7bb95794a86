"""Running a project's stages within this process, through the launcher that DVC would call."""

import contextlib
import os
from unittest import mock

import pytest

from tests.gpu.make_believe import A100, APPLE, T4
from tests.projects.running import stages_of
from tgrd.stages import launch
from tgrd.training import watching
from tgrd.training.optimizer import Optimizer

PRECISION = {A100: "bf16", T4: "fp16", APPLE: "fp32"}  # what `auto` is to choose


def commands_of(project, target=None):
    """Return the arguments of src/stage.py for each stage up to `target`, in an order that works."""
    return [" ".join(stage.cmd.split()[2:]) for stage in stages_of(project, target)]


def run(project, command):
    """Run one stage and return its exit status. What the launcher sets for its process is undone."""
    with (
        contextlib.chdir(project),
        mock.patch.dict(os.environ),
        mock.patch.object(watching, "EXTRA_WATCHERS", []),
    ):
        return launch.main(["src/stage.py", *command.split()])


def run_and_interrupt(project, command, at_step):
    step = Optimizer.step

    def interrupted(self, number, lr):
        if number == at_step:
            raise KeyboardInterrupt
        step(self, number, lr)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Optimizer, "step", interrupted)
        assert run(project, command) == 130
