"""The report stage: the summary, tables, figures and page, from what earlier stages measured."""

import csv

from tgrd.common.files import atomic, read_json, write_json
from tgrd.common.progress import note
from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.data.dataset import Dataset
from tgrd.reporting.experiment import Experiment, Model
from tgrd.reporting.losses import Rows
from tgrd.reporting.report import render
from tgrd.reporting.summary import as_stored, summarise
from tgrd.reporting.verdict import verdict


def run(params: Params, *options: str) -> None:
    """With the option `without-reciprocal`, the project holds no reciprocal detectors."""
    experiment = _read(with_reciprocal="without-reciprocal" not in options)
    dataset = Dataset.load(paths.split(experiment.split))
    write_json(paths.SUMMARY, as_stored(summarise(experiment)))
    files = render(experiment, dataset, params.report.title, params.report.published)
    for name, data in files.items():
        with atomic(paths.REPORTS / name) as scratch:
            scratch.write_bytes(data)
    note(f"{verdict(experiment)[1]} See {paths.REPORTS / 'index.html'}.")


def _read(with_reciprocal: bool) -> Experiment:
    society = read_json(paths.SOCIETY)
    names = ["experts", "carriers", "controls", *["reciprocal"] * with_reciprocal]
    groups = [read_json(paths.EVALUATION / f"{name}.json") for name in names]
    models = {key: Model(**entry) for group in groups for key, entry in group["models"].items()}
    return Experiment(
        classes=society["classes"],
        shared=society["shared"],
        experts=society["experts"],
        idtd=read_json(paths.IDTD),
        plan=read_json(paths.PLAN),
        models=models,
        fidelity=read_json(paths.FIDELITY) if paths.FIDELITY.exists() else {},  # a merge has none
        curves={key: _curve(key) for key in models},
        split=groups[0]["split"],
        reference=groups[0]["reference"],
    )


def _curve(key: str) -> Rows:
    with paths.curve(key).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))
