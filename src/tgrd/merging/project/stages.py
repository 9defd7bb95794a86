"""What each stage in stages.yaml does: read its inputs, call down, and write its outputs."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from tgrd.common.files import read_json, write_json, write_text
from tgrd.config import paths
from tgrd.data.dataset import Dataset
from tgrd.detectors import model_file
from tgrd.detectors.base import Teacher
from tgrd.labelling.labeller import Labeller, Thresholds, write_for_review
from tgrd.merging.checking.classes import (
    Checked,
    check_classes,
    false_alarms,
    predict_validation,
    unchecked_classes,
)
from tgrd.merging.checking.results import write_results
from tgrd.merging.methods.graft.teaching import learn_new_classes
from tgrd.merging.planning.cost import has_layers
from tgrd.merging.planning.deciding import METHODS, make_plan, may_train
from tgrd.merging.planning.plan import Plan
from tgrd.merging.planning.timing import seconds_left
from tgrd.merging.project.accounting import with_account
from tgrd.merging.project.inputs import Inputs
from tgrd.merging.project.sampling import sample_for_a_graft
from tgrd.merging.settings import CANDIDATES, CARRIER, NEW_CLASSES
from tgrd.merging.training.trainer import Trainer
from tgrd.runtime.processes import join_world, single_world
from tgrd.training.curve import Curve
from tgrd.training.fitting import write_outputs


def label(inputs: Inputs) -> None:
    """Fill the gaps in the training labels, as far as the merge needs them: all, a sample's, or none."""
    train, thresholds = Dataset.load(paths.split("train")), Thresholds()
    job, needed = inputs.job_with_images(model_labelled=False), train.take(np.arange(0))
    if may_train(job):
        if sample := sample_for_a_graft(job, inputs.params.runtime):
            needed = sample
        else:
            train, thresholds = _labeller(inputs).fill_training(train)
            needed = train
    write_for_review(train, thresholds)
    needed.save(paths.MERGE_LABELS)


def plan(inputs: Inputs) -> None:
    job, params = inputs.job_with_images(), inputs.params
    validation = job.validation.paths() if job.validation else []
    for model in job.models.values():
        model.expect(validation)  # or the check would fail, after the training
    made, trainings = make_plan(job)
    made = with_account(made, job, inputs)
    made.save()
    # The time stays out of the plan's file, so that a busy machine does not make DVC merge again.
    write_json(paths.MERGE_SECONDS, seconds := seconds_left(job, trainings, len(validation), params))
    write_text(paths.MERGE_PLAN_TEXT, made.text(*seconds) + "\n")
    print(made.text(*seconds))


def train(inputs: Inputs) -> None:
    made = Plan.load()
    with _training(inputs, made.added) as trainer:
        merged = METHODS[made.method].run(inputs.job_with_images(made), made, trainer)
        trainer.write(_final_key(inputs), merged, tuple(inputs.params.experts))
        if trainer.world.is_first:
            write_json(CANDIDATES, trainer.candidates)


def check(inputs: Inputs) -> None:
    params, images, candidates = inputs.params, Dataset.load(paths.split("val")), read_json(CANDIDATES)
    made = Plan.load().with_whole([own["branch"] for own in candidates if own.get("kind") == "whole"])
    merged = model_file.read(paths.model(_final_key(inputs)))
    validation = predict_validation(made, inputs.models, merged, images, single_world(params.runtime))
    checked = check_classes(made, validation, params.label.threshold)
    checked = _with_false_alarms(inputs, made, merged, checked)
    write_results(merged, inputs.models, made, checked, validation, candidates)


def join(inputs: Inputs) -> None:
    """Do all the rest of a merge that has no images."""
    made = Plan.load()
    trainer = Trainer(inputs.settings, inputs.params, single_world(inputs.params.runtime))
    merged = METHODS[made.method].run(inputs.job(made), made, trainer)
    checked = _with_false_alarms(inputs, made, merged, Checked(unchecked_classes(made)))
    write_results(merged, inputs.models, made, checked)


def expert(inputs: Inputs, name: str) -> None:
    """Write a model as an expert, for the paper's stages. They need one for the new classes too."""
    if name == NEW_CLASSES:
        job = inputs.job_with_images(model_labelled=False)
        with _training(inputs, job.added) as trainer:
            trainer.write(f"experts/{name}", learn_new_classes(job, trainer))
    elif os.environ.get("RANK", "0") == "0":
        write_outputs(f"experts/{name}", inputs.models[name], Curve())


def carrier(inputs: Inputs) -> None:
    """Write the network that trainings start from. A join of models that have none writes its first model."""
    job = inputs.job()
    first = job.models[job.first]
    write_outputs(
        f"carriers/step0/{CARRIER}", job.base if job.student or has_layers(first) else first, Curve()
    )


def label_all(inputs: Inputs) -> None:
    """Label every split, for the paper's stages, which train and score even if the merge does not."""
    labeller, train = _labeller(inputs), Dataset.load(paths.split("train"))
    filled = Dataset.load(paths.MERGE_LABELS)
    labeller.write_splits(filled if len(filled) == len(train) else labeller.fill_training(train)[0])


STAGES: dict[str, Callable[..., None]] = {
    stage.__name__: stage for stage in (label, plan, train, check, join, expert, carrier, label_all)
}


def _labeller(inputs: Inputs) -> Labeller:
    classes = {name: model.classes for name, model in inputs.models.items()}
    return Labeller(classes, inputs.models.__getitem__, inputs.params.label, inputs.params.runtime)


def _with_false_alarms(inputs: Inputs, made: Plan, merged: Teacher, checked: Checked) -> Checked:
    _, photos = inputs.backgrounds(made.added)
    rates = false_alarms(merged, made.added, photos, single_world(inputs.params.runtime)) if photos else {}
    classes = {name: entry | {"false_alarms": rates.get(name)} for name, entry in checked.classes.items()}
    return replace(checked, classes=classes)


def _final_key(inputs: Inputs) -> str:
    return f"carriers/step{len(inputs.params.experts)}/{CARRIER}"


@contextmanager
def _training(inputs: Inputs, added: Sequence[str]) -> Iterator[Trainer]:
    photos, _ = inputs.backgrounds(added)
    with join_world(inputs.params.runtime) as world:
        yield Trainer(inputs.settings, inputs.params, world, photos)
