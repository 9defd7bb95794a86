"""The dvc.yaml of a merge's project: the stages of stages.yaml, and those that it takes from the paper's."""

from pathlib import Path

from tgrd.common.text import load_yaml
from tgrd.config import paths
from tgrd.detectors.base import Detector
from tgrd.merging.models.stock_file import fits_ultralytics
from tgrd.merging.planning.cost import has_layers
from tgrd.merging.project.inputs import Inputs
from tgrd.merging.settings import CARRIER, expert_file
from tgrd.projects.render import change, dump, inline
from tgrd.projects.scaffold import template

_NEED_DETECTORS = ("idtd", "plan", "control", "reciprocal", "report")  # of the paper's stages
_READ_BACKGROUNDS = {"merge", "check", "join", "expert"}


def pipeline_text(inputs: Inputs) -> str:
    params, models = inputs.params, inputs.models.values()
    groups = load_yaml(Path(__file__).with_name("stages.yaml"))
    stages = groups["with_data"] | groups["for_the_paper"] if params.datasets else groups["without_data"]
    files = {entry.weights: f"${{experts.{name}.weights}}" for name, entry in inputs.entries.items()}
    if params.carriers[CARRIER].weights not in map(expert_file, inputs.entries):
        files[params.carriers[CARRIER].weights] = f"${{carriers.{CARRIER}.weights}}"
    for name, stage in stages.items():
        photos = inputs.settings.background if name in _READ_BACKGROUNDS else ()
        stage.get("do", stage)["deps"][:0] = [*photos, *files.values()]

    # DVC needs every output under any method. With a student, the other models only teach.
    is_join = inputs.settings.method == "join" or not params.datasets
    kept = [model for model in models if is_join or has_layers(model)]
    if all(map(fits_ultralytics, [inputs.job().base] if inputs.settings.student else kept)):
        stages["check" if params.datasets else "join"]["outs"].insert(1, paths.MERGED_FOR_ULTRALYTICS.name)

    metrics = [paths.MERGE_RESULT.as_posix()]
    if params.datasets:
        paper = load_yaml(template("dvc.yaml"))["stages"]
        change(paper, groups["from_the_paper"])
        stages = {name: paper[name] for name in ("dataset", "partition")} | stages
        stages["evaluate"] = paper["evaluate"]
        if all(isinstance(model, Detector) for model in models):
            paper["report"]["deps"].remove(paths.FIDELITY.as_posix())  # a merge has no trajectory
            stages |= {name: paper[name] for name in _NEED_DETECTORS}
            metrics.append(paths.SUMMARY.as_posix())
        else:
            del paper["evaluate"]["foreach"]["controls"], paper["evaluate"]["foreach"]["reciprocal"]
    return dump(inline({"stages": stages, "metrics": metrics}))
