"""Making projects, and running them through real DVC or, much faster, inside this process."""

import contextlib
import importlib
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import networkx
from dvc.repo import Repo

from tgrd.config.params import load_params
from tgrd.projects.render import change, load_preset, render
from tgrd.projects.scaffold import write_project

# No git identity or settings, and this interpreter as `python`.
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")} | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_CONFIG_NOSYSTEM": "1",
    "DVC_NO_ANALYTICS": "1",
}
_STAGES = {}  # by the bytes of dvc.yaml and params.yaml, which DVC is slow to read


def shell(folder, command, succeeds=True):
    """Standard output and error together."""
    done = subprocess.run(
        shlex.split(command),
        cwd=folder,
        env=ENVIRONMENT,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    )
    assert (done.returncode == 0) == succeeds, done.stdout[-4000:]
    return done.stdout


def small_params(changes=None, experts=("t1", "t3")):
    """The smoke preset with fewer experts and one carrier."""
    values = load_preset("smoke")
    for name in set(values["experts"]) - set(experts):
        del values["experts"][name]
    del values["carriers"]["faster_rcnn"]
    change(values, changes or {})
    return render(values)


def small_project(folder, changes=None, **options):
    write_project(folder, small_params(changes, **options))
    return folder


def stages_of(project, target=None):
    """DVC's own reading of dvc.yaml, in an order in which the stages can run, up to any `target`."""
    with Repo(str(project)) as repo:
        graph = repo.index.graph
        if target:
            (last,) = (stage for stage in graph if stage.name == target)
            graph = graph.subgraph({last, *networkx.descendants(graph, last)})
        return list(reversed(list(networkx.topological_sort(graph))))


def run_stage(stage, params):
    _, _, name, *arguments = stage.cmd.split()
    importlib.import_module(f"tgrd.stages.{name}").run(params, *arguments)


def run_here(project, only=""):
    """Run the stages whose names start with `only`."""
    texts = tuple((project / name).read_bytes() for name in ("dvc.yaml", "params.yaml"))
    if texts not in _STAGES:
        _STAGES[texts] = [SimpleNamespace(name=stage.name, cmd=stage.cmd) for stage in stages_of(project)]
    with contextlib.chdir(project):
        params = load_params()
        for stage in _STAGES[texts]:
            if stage.name.startswith(only):
                run_stage(stage, params)
    return project


def read(project, name="reports/metrics/summary.json"):
    return json.loads((project / name).read_text(encoding="utf-8"))
