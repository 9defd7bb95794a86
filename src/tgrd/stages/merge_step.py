"""Run one of a merge's stages, which are in `merging/project/stages.py`."""

from tgrd.config.params import Params
from tgrd.merging.project.inputs import Inputs
from tgrd.merging.project.stages import STAGES


def run(params: Params, stage: str, *arguments: str) -> None:
    STAGES[stage](Inputs(params), *arguments)
