"""The folder of a merge: writing a new one, and recognising one that the same command began."""

import json
from pathlib import Path

from tgrd.common.errors import UserError, listed
from tgrd.common.files import read_json, write_text
from tgrd.config import paths
from tgrd.config.params import load_params, parse_params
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
