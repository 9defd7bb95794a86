"""The dvc.yaml of a merge's project: its own stages, and those that it shares with any project."""

import json
import re
from pathlib import Path

from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.merging.settings import NEW_CLASSES

_TEMPLATES = Path(__file__).parent / "template"
_PACKAGES = (
    ("merging", "method", "labelling", "training", "importing"),
    ("detectors", "runtime", "data", "config", "common"),
)
_PAPERS_STAGES = ("idtd", "plan", "control", "reciprocal", "report")


def merge_pipeline(params: Params, for_ultralytics: bool, all_detectors: bool) -> str:
    """`for_ultralytics`: there is a merged.pt. `all_detectors`: the paper's stages can run as well."""
    stages = _stages("pipeline.yaml") | _stages("merge_stages.yaml")
    names, metrics = ["join"], ["merge.json"]
    is_learning = NEW_CLASSES in params.experts
    imported = ", ".join(
        paths.model(f"experts/{name}").as_posix() for name in params.experts if name != NEW_CLASSES
    )
    if params.datasets:
        names = [
            "dataset",
            "partition",
            "expert",
            "carrier",
            "label",
            "merge_plan",
            "merge",
            "check",
            "evaluate",
        ]
        stages["evaluate"] = stages["evaluate"].replace("evaluate ${key}", "evaluate ${key} merge")
        stages["report"] = stages["report"].replace(" reports/fidelity.json,", "")
        if is_learning:  # the plan comes before any training, so labelling cannot wait for that expert
            label = stages["label"].replace("stage.py label", f"stage.py label {NEW_CLASSES}")
            stages["label"] = label.replace("models/experts,", f"{imported},")
        if all_detectors:
            names += _PAPERS_STAGES
            metrics.append(paths.SUMMARY.as_posix())
        else:
            stages["evaluate"] = re.sub(r" +(controls|reciprocal): .*\n", "", stages["evaluate"])
    packages = (", ".join(f"src/tgrd/{name}" for name in line) for line in _PACKAGES)
    values = {
        "CODE": ",".join(f"\n{' ' * 11}{line}" for line in packages),
        "IMPORTED": imported if is_learning else "models/experts",
        "LEARN_PARAMS": ", merge.learn, merge.epochs, label, train, seed" * is_learning,
        "LEARN_DEPS": ", data/partition" * is_learning,
        "MODELS": ", ".join(map(str, [paths.MERGED, *[paths.MERGED_FOR_ULTRALYTICS] * for_ultralytics])),
        "FILES": ", ".join(json.dumps(f"${{experts.{name}.weights}}") for name in params.experts),
    }
    body = re.sub(r"@([A-Z_]+)@", lambda match: values[match[1]], "\n".join(stages[name] for name in names))
    return f"stages:\n{body.replace(', ' + chr(10), ',' + chr(10))}\nmetrics: [{', '.join(metrics)}]\n"


def _stages(template: str) -> dict[str, str]:
    """Each stage's lines."""
    text = (_TEMPLATES / template).read_text(encoding="utf-8")
    return {match[1]: match[0] for match in re.finditer(r"^  (\w+):\n(?:    .*\n)+", text, re.MULTILINE)}
