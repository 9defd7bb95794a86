"""Variations on the society of the `uno` preset, run through the pipeline's own stages inside this process.

Calling the stages directly saves DVC's few seconds a stage, which is most of a small training. Every result
is kept under FOLDER/runs, so a study that is interrupted, or given more seeds, does only what is missing.
"""

import contextlib
import importlib
import shutil
import statistics
from pathlib import Path

from tgrd.common.files import read_json
from tgrd.config.params import load_params
from tgrd.presets.render import change, load_preset, render, replace_entries

# One carrier starts from an expert, as in `tgrd merge`, and one from the shared classes, as in the paper.
CARRIERS = {
    "merged": {"family": "import", "weights": "models/experts/t1.safetensors"},
    "retinanet": {"family": "retinanet", "weights": "models/pretrained/none", "epochs": 2},
}


class Study:
    def __init__(self, folder, data, changes):
        self.folder = folder.resolve()
        self.changes = [{"datasets": {"main": {"path": str(data.resolve())}}}, changes]
        self.society = self.folder / "society"
        if not (self.society / "reports/plan.json").exists():
            params = self._write_params(self.society, [])
            members = [f"expert {name}" for name in params.experts] + [f"carrier {name}" for name in CARRIERS]
            _run(self.society, ["dataset main", "partition", *members, "idtd", "plan"])

    def _write_params(self, project, changes):
        values = load_preset("uno")
        replace_entries(values["carriers"], CARRIERS)
        for one in (*self.changes, *changes):
            change(values, one)
        project.mkdir(parents=True, exist_ok=True)
        (project / "params.yaml").write_text(render(values))
        return load_params(project / "params.yaml")

    def run(self, name, changes, stages, start=None):
        """The models of the last stage, an `evaluate`, in a copy of the society or of the run `start`."""
        project = self.folder / "runs" / name
        result = project / f"reports/evaluation/{stages[-1].split()[-1]}.json"
        if not result.exists():
            source = self.folder / "runs" / start if start else self.society
            shutil.copytree(source, project, dirs_exist_ok=True, ignore=shutil.ignore_patterns("evaluation"))
            self._write_params(project, changes)
            _run(project, ["partition", "label", "plan", *stages])
        return read_json(result)["models"]


def _run(project: Path, stages):
    with contextlib.chdir(project):
        for stage, *arguments in map(str.split, stages):
            importlib.import_module(f"tgrd.stages.{stage}").run(load_params(), *arguments)


def spread(values):
    deviation = f" ± {statistics.stdev(values):.1f}" if len(values) > 1 else ""
    return f"{statistics.mean(values):.1f}{deviation}"
