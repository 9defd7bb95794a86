"""Run one of a merge's stages that train. The launcher gives this name a process for each GPU."""

from tgrd.stages.merge_step import run

__all__ = ["run"]
