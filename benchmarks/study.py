"""Variations on the society of the `uno` preset, run through the pipeline's own stages inside this process.

Calling the stages directly saves DVC's few seconds a stage, which is much of a small training. Every result
is kept under FOLDER, so a study that is interrupted, or given more seeds, does only what is missing.
"""

import argparse
import contextlib
import importlib
import shutil
import statistics
from pathlib import Path

from tgrd.common.files import read_json, write_json
from tgrd.config import paths
from tgrd.config.params import load_params
from tgrd.config.training import Runtime
from tgrd.data.dataset import Dataset
from tgrd.detectors.inference import detect
from tgrd.detectors.model_file import load
from tgrd.evaluation.scoring import score
from tgrd.projects.render import change, load_preset, render, replace_entries
from tgrd.runtime.processes import single_world

EXPERTS = ("t1", "t2", "t3", "t4")
# One carrier starts from an expert, as in `tgrd merge`, and one from the shared classes, as in the paper.
CARRIERS = {
    "merged": {"family": "import", "weights": "models/experts/t1.safetensors"},
    "retinanet": {"family": "retinanet", "weights": "models/pretrained/none", "epochs": 2},
}


def options(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the uno_crops dataset")
    parser.add_argument("folder", type=Path, help="for models and results; the studies can share one")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    return parser


class Study:
    def __init__(self, folder, data, changes):
        self.folder = folder.resolve()
        self.changes = [{"datasets": {"main": {"path": str(data.resolve())}}}, changes]
        members = [*(f"expert {name}" for name in EXPERTS), *(f"carrier {name}" for name in CARRIERS)]
        self.run("society", [], ["dataset main", "partition", *members, "idtd", "plan"], start=None)

    def run(self, name, changes, stages, start="society"):
        """Run stages in a copy of the run `start`, with these changes to the paper's recipe."""
        project = self.folder / name
        if (project / "done").exists():
            return name
        if start:
            shutil.copytree(
                self.folder / start,
                project,
                dirs_exist_ok=True,
                ignore=shutil.ignore_patterns("done", "scores", ".resume"),
            )
        values = load_preset("uno", recipe="paper")
        replace_entries(values["carriers"], CARRIERS)
        for one in (*self.changes, *changes):
            change(values, one)
        project.mkdir(parents=True, exist_ok=True)
        with contextlib.chdir(project):
            Path("params.yaml").write_text(render(values))
            for stage, *arguments in map(str.split, stages):
                importlib.import_module(f"tgrd.stages.{stage}").run(load_params(), *arguments)
            Path("done").touch()
        return name

    def scores(self, run, key, split="val"):
        """Each class's AP for one model of a run."""
        project = self.folder / run
        result = project / "scores" / split / f"{key}.json"
        if not result.exists():
            detector, truth = load(project / paths.model(key)), Dataset.load(project / paths.split(split))
            found = detect(detector, truth, single_world(Runtime()), batch_size=32, label=key)
            write_json(result, score(truth.with_classes(detector.classes), found)["per_class"])
        return read_json(result)

    def ap(self, run, key, split="val"):
        return statistics.mean(self.scores(run, key, split).values())


def trajectory(carrier):
    return [f"progressive {carrier} {step + 1}" for step in range(len(EXPERTS))]


def spread(values, sign=""):
    deviation = f" ± {statistics.stdev(values):.1f}" if len(values) > 1 else ""
    return f"{statistics.mean(values):{sign}.1f}{deviation}"


def paired(values, others):
    """The difference seed by seed."""
    return spread([value - other for value, other in zip(values, others, strict=True)], "+")
