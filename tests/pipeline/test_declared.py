"""dvc.yaml against what the stages really use."""

import contextlib
import os
import shutil
from collections import defaultdict

import pytest
import yaml

from tests.projects.running import run_stage, small_project, stages_of
from tests.source_dependencies import ROOT, imported_by, sources_under
from tgrd.config.params import load_params
from tgrd.projects.scaffold import TEMPLATES

STAGES = yaml.safe_load((ROOT / "dvc.yaml").read_text())["stages"]


@pytest.mark.parametrize("name", STAGES)
def test_declared_code_is_the_imported_code(name):
    dependencies = STAGES[name].get("do", STAGES[name])["deps"]
    declared, imported = [path for path in dependencies if path.startswith("src/")], imported_by(name)
    assert imported <= set().union(*map(sources_under, declared))
    assert [path for path in declared if not sources_under(path) & imported] == []


@pytest.mark.parametrize("package", ["reporting", "readers", "merging", "exporting", "projects", "commands"])
def test_no_training_depends_on(package):
    for name in ("expert", "carrier", "progressive", "control", "reciprocal"):
        dependencies = STAGES[name].get("do", STAGES[name])["deps"]
        declared = set().union(*(sources_under(path) for path in dependencies if path.startswith("src/")))
        assert not declared & sources_under(f"src/tgrd/{package}")


@pytest.mark.parametrize("name", [name for name in TEMPLATES if name not in (".dvc/config", ".gitignore")])
def test_a_new_project_gets_the_repositorys_files(name):
    template = f"src/tgrd/projects/template/{TEMPLATES[name]}"
    assert (ROOT / template).read_bytes() == (ROOT / name).read_bytes(), f"cp {name} {template}"


class OnlyDeclared:
    """Parameters that refuse an undeclared key, and note the declared ones that are read."""

    def __init__(self, value, declared, used, prefix=""):
        self._state = value, declared, used, prefix

    def __getattr__(self, name):
        value, declared, used, prefix = self._state
        key, inner = prefix + name, value[name] if isinstance(value, dict) else getattr(value, name)
        if key in declared or key == "runtime":
            used.add(key)
            return inner
        assert any(path.startswith(key + ".") for path in declared), f"{key} is read but not declared"
        return OnlyDeclared(inner, declared, used, key + ".")

    __getitem__ = __getattr__


def test_each_stage_runs_on_its_declared_parameters_and_files_alone(tmp_path):
    changes = {
        "plan": {"order": "replan"},
        "partition": {"images": "shards", "labels": "own", "calibration": 0.2},
    }
    project = small_project(tmp_path / "project", changes, experts=("t1", "t2", "t4"))
    params, declared, used = load_params(project / "params.yaml"), defaultdict(set), defaultdict(set)
    for number, stage in enumerate(stages_of(project)):
        kind, room = stage.name.partition("@")[0], tmp_path / str(number)
        keys = {key for dependency in stage.params for key in dependency.params}
        declared[kind] |= keys
        # Images are reached through an index that holds their digests.
        files = {dependency.def_path for dependency in stage.deps if dependency not in stage.params} | {
            "data/generated/main"
        }
        for path in sorted(files):
            if not path.startswith("src/") and (project / path).exists():
                _copy(project / path, room / path)
        room.mkdir(exist_ok=True)
        with contextlib.chdir(room):
            run_stage(stage, OnlyDeclared(params, keys, used[kind]))
        for output in stage.outs:
            _copy(room / output.def_path, project / output.def_path)
    unused = {kind: declared[kind] - used[kind] for kind in declared if declared[kind] - used[kind]}
    assert unused == {"control": {"control.joint"}}  # it has no settings


def _copy(source, target):
    target.parent.mkdir(parents=True, exist_ok=True)
    if source.is_dir():
        shutil.copytree(source, target, copy_function=os.link)
    else:
        os.link(source, target)
