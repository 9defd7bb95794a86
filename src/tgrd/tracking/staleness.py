"""Telling whether a result is older than something that it was made from."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dvc_data.hashfile.hash_info import HashInfo
from dvc_data.hashfile.tree import Tree

from tgrd.tracking.project import DvcStage, project_at, stages_up_to


def why_stale(result: Path, folder: Path, revision: str | None = None) -> str | None:
    """Name the first change upstream of an output of a project, or of one of its git revisions.

    A file that is merely missing is no change: a clone may lack the models, and a revision holds none.
    """
    revision = None if revision == "workspace" else revision
    with project_at(folder, revision) as repo:
        makers = [stage.addressing for stage in repo.index.stages if _makes(stage, result)]
        stages = stages_up_to(repo, makers) if makers else []
        recorded = {Path(out.fs_path): out.hash_info for stage in stages for out in stage.outs}
        for stage in stages:
            if stage.changed_stage():
                return f"{stage.addressing} has not run as dvc.yaml now describes it"
            for dep in stage.deps:
                if revision and not dep.is_in_repo:  # it is on disk as it is today, not as it was then
                    continue
                changes = dep.workspace_status().get(str(dep), "deleted")
                if isinstance(changes, dict):  # of parameters
                    return f"{', '.join(changes)} changed after {stage.addressing} ran"
                if changes != "deleted" or _is_remade(dep, recorded):
                    return f"{dep.def_path} changed after {stage.addressing} ran"
    return None


def _is_remade(dep: Any, recorded: Mapping[Path, HashInfo]) -> bool:
    """Tell from dvc.lock alone whether an output, or a folder of outputs, differs from what a stage read."""
    path = Path(dep.fs_path)
    if path in recorded:
        return recorded[path] != dep.hash_info
    inside = [out for out in recorded if out.is_relative_to(path) and not recorded[out].isdir]
    if not inside or len(inside) != dep.meta.nfiles:  # the folder held other files too
        return False
    folder = Tree()
    for out in inside:
        folder.add(out.relative_to(path).parts, None, recorded[out])
    folder.digest()
    return folder.hash_info != dep.hash_info


def _makes(stage: DvcStage, result: Path) -> bool:
    return any(Path(out.def_path) == result for out in stage.outs)
