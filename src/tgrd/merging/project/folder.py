"""The folder of a merge: writing a new one, and recognising one that the same command began."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tgrd.common.errors import UserError, listed
from tgrd.common.files import read_json, write_text
from tgrd.config import paths
from tgrd.config.params import load_params, parse_params
from tgrd.detectors.base import Teacher
from tgrd.merging.job import Job
from tgrd.merging.planning.outputs import extras_in_words, name_apart
from tgrd.merging.project.inputs import Inputs
from tgrd.merging.project.params import merge_params
from tgrd.merging.project.pipeline import pipeline_text
from tgrd.merging.request import Request
from tgrd.projects.render import change, load_commented, render
from tgrd.projects.scaffold import require_empty, write_project


def create(request: Request) -> Inputs:
    """Write the project. Every file is opened, and every name checked, before anything is written."""
    require_empty(request.project)
    values, read = merge_params(request)
    text, inputs = render(values), Inputs(parse_params(values), read)
    if _keep_outputs_apart(values, inputs, read):
        text, inputs = render(values), Inputs(parse_params(values), read)
    _require_classes_of_each(inputs.job(), request)
    files = {
        paths.PIPELINE: pipeline_text(inputs),
        Path("README.md"): Path(__file__).with_name("readme.txt").read_text(encoding="utf-8"),
        paths.MERGE_REQUEST: json.dumps(request.record(), indent=1) + "\n",
    }
    write_project(request.project, text, files)
    return inputs


def reopen(request: Request) -> Inputs | None:
    """Return the inputs of the project that this request began, or None if the folder holds no merge.

    Its params.yaml counts as it is now, so the user may have changed it in between.
    """
    record, params = request.project / paths.MERGE_REQUEST, request.project / "params.yaml"
    if not record.is_file():
        return None
    begun = read_json(record)
    if other := [key for key, value in request.record().items() if begun.get(key) != value]:
        options = [key if key == "models" else f"--{key.replace('_', '-')}" for key in other]
        raise UserError(
            f"{request.project} holds a merge with other {listed(options)}. Name a new folder, or repeat "
            f"that merge's command to go on with it: {record} has its options."
        )
    if request.device not in ("auto", load_params(params).runtime.device):
        change(values := load_commented(params), {"runtime": {"device": request.device}})
        write_text(params, render(values))
    return Inputs(load_params(params))


def _keep_outputs_apart(values: Any, inputs: Inputs, read: Mapping[str, Teacher]) -> bool:
    """Give an alias to each class that would lose its masks, keypoints or angles to a namesake's.

    Return whether `values` changed. `read` holds the models with their own names for their classes.
    """
    job = inputs.job()
    displaced = {name: own for name in job.models if job.keeps_extras and (own := job.displaced(name))}
    for name, tasks in displaced.items():
        entry, apart = inputs.entries[name], {one: name_apart(one, task) for one, task in tasks.items()}
        called = {old: entry.aliases.get(old, old) for old in read[entry.imported].classes}
        aliases = {old: apart[one] for old, one in called.items() if one in apart}
        classes = [apart.get(one, one) for one in job.models[name].classes]
        change(values["experts"][name], {"aliases": aliases, "classes": list(dict.fromkeys(classes))})
    return bool(displaced)


def _require_classes_of_each(job: Job, request: Request) -> None:
    """A model is left out only where the method that was asked for drops all that it adds, among others."""
    for path, (name, model) in zip(request.models, job.models.items(), strict=False):
        if name in job.given_by:
            continue
        if not (displaced := job.displaced(name)):
            raise UserError(
                f"{path} would add nothing, since another model gives each of its class names: "
                f"{listed(model.classes)}. If they are other things, rename them with --names {path}=FILE, "
                "which lists its classes one to a line. If not, leave the model out."
            )
        if request.method == "graft" and len(job.given_by) == 1 and not job.new_classes:
            raise UserError(
                f"{path} would add only its {extras_in_words(displaced.values())}, which a branch cannot "
                "give. Use --method join."
            )
