"""One stage of a run, in the workspace or in one combination of a sweep."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from tgrd.config import paths
from tgrd.stages.work import Work

STATE = Path(".dvc/tmp/tgrd")  # git and DVC ignore it in every project
SAVING = "save-experiment"  # the last stage of a combination, which is in no dvc.yaml
SAVED_AT = Path(".dvc/tmp/saved")  # in a working copy: when that stage last ended


class Likeness(NamedTuple):
    """Two hashes by which a stage finds its twin in another combination, before either has run."""

    exact: str  # equal if all upstream is equal, so that the results must be
    close: str  # equal if the results may turn out equal, as an expert's do when another expert is changed


@dataclass(frozen=True)
class NamedStage:
    """Which stage is meant, in a plan or in the ledger."""

    name: str  # as a target of DVC
    combination: str = field(default="", kw_only=True)  # the name of its experiment; empty in the workspace

    @property
    def id(self) -> str:
        return stage_id(self.combination, self.name)

    @property
    def log(self) -> Path:
        return paths.LOGS / self.combination / (re.sub(r"[^\w@.-]", "_", self.name) + ".log")


@dataclass(frozen=True)
class Stage(NamedStage):
    kind: str  # the launcher's first argument, such as "expert"; empty for a stage of the user's own
    needs: tuple[str, ...]  # the ids of the stages of this run that must succeed first
    uses_device: bool
    work: Work
    chain: float = 0  # the work of the longest chain of stages that starts with this one
    follows: tuple[str, ...] = ()  # the ids of stages that must end first, well or not
    is_shared: bool = False  # another combination runs it, and this one takes the result from DVC's run cache
    likeness: Likeness | None = None  # if DVC's run cache can restore it


def stage_id(combination: str, name: str) -> str:
    return f"{combination}/{name}" if combination else name


def folder_of(combination: str) -> Path:
    """Return where a combination's stages run: in a working copy of the project."""
    return STATE / "copies" / combination if combination else Path()
