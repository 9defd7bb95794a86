"""The parameters and the pipeline of a project that merges the user's own detectors."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tgrd.common.errors import UserError, did_you_mean
from tgrd.common.progress import note
from tgrd.config import paths
from tgrd.config.params import parse_params
from tgrd.config.society import HUB_PREFIX, HUB_WEIGHTS
from tgrd.detectors.base import Detector, Teacher
from tgrd.importing.any import load_teacher
from tgrd.merging.cost import is_open
from tgrd.merging.members import BASE, base_of, resize
from tgrd.merging.methods import require_known
from tgrd.merging.models.stock_file import fits_ultralytics
from tgrd.merging.settings import CARRIER, NEW_CLASSES
from tgrd.merging.soft_targets import shares_cells
from tgrd.projects.choose import as_parameter, describe_dataset
from tgrd.projects.merge_pipeline import merge_pipeline
from tgrd.projects.render import change, load_commented, load_preset, render, replace_entries
from tgrd.projects.threshold import raised_threshold
from tgrd.readers.classes import near_duplicates

MERGE_PARAMS = Path(__file__).parent / "template/merge_params.yaml"
_EPOCHS = 20  # of the controls and the reciprocal detectors, which only a plain `dvc repro` trains
_RESNET_LR = 1e-4  # a backbone with frozen norms does not bear the recipes' rates


@dataclass(frozen=True)
class Request:
    models: Sequence[Path]
    data: Sequence[Path]
    project: Path
    method: str
    student: Path | None
    aliases: Mapping[str, str]
    names: Mapping[Path, Sequence[str]]  # for model files that do not name their classes
    classes: Sequence[str] | None  # None: all
    exclusive: Sequence[Sequence[str]] | str  # groups of classes, or "all"
    epochs: float | None
    image_size: int | None
    batch_size: int
    skip_bad: bool


def merge_project(request: Request) -> tuple[str, str]:
    """params.yaml and dvc.yaml. Every file is opened, and every name checked, before anything is written."""
    require_known(request.method, request.student is not None)
    files = dict.fromkeys([*request.models, *filter(None, [request.student])])
    models = {path: load_teacher(path, names=request.names.get(path)) for path in files}
    if side := request.image_size:
        models = {path: resize(model, (side, side)) for path, model in models.items()}
    start = request.student or next((path for path in request.models if is_open(models[path])), None)
    if start is None:
        raise UserError(
            "Every model gives only boxes, so there is no network to train. Add --student FILE: a YOLO or an "
            "FPN detector, which learns their classes from --data."
        )
    base = base_of(models[start], start)
    datasets, labelled = _datasets(request)
    originals = [*(name for path in request.models for name in models[path].classes), *labelled]
    _require_known("--alias", request.aliases, originals)
    _require_known("--classes", request.classes or (), _renamed(originals, request))
    groups = [] if request.exclusive == "all" else [list(group) for group in request.exclusive]
    _require_known("--exclusive", [name for group in groups for name in group], _wanted(originals, request))
    _point_out_near_duplicates(_wanted(originals, request))

    experts = _experts(request, models, _wanted(labelled, request))
    carrier = _member(start, models[start], request)
    if not request.student:
        host = list(experts)[request.models.index(start)]
        carrier = {"family": "import", "weights": paths.model(f"experts/{host}").as_posix()}
    values = load_preset("merge")
    for section, members in (("datasets", datasets), ("experts", experts), ("carriers", {CARRIER: carrier})):
        replace_entries(values[section], members)
    values["merge"] = load_commented(MERGE_PARAMS)
    change(values, _settings(request, base, len(experts)))
    change(values, {"label": {"exclusive": "all" if request.exclusive == "all" else groups}})
    if all(shares_cells(base, model) or not is_open(model) for model in models.values()):
        change(values, {"label": {"scales": [1.0]}})  # the boxes are only counted, or are slow to get
    if datasets:
        unlabelled = set(_wanted(originals, request)) - set(_renamed(labelled, request))
        blind = [path for path in request.models if unlabelled & set(_wanted(models[path].classes, request))]
        if threshold := raised_threshold({path: models[path] for path in blind}):
            change(values, {"label": {"threshold": threshold}})

    # DVC needs every output under any method. With a student, the other models only teach.
    kept = [base] if request.student else filter(is_open, models.values())
    all_detectors = all(
        isinstance(model, Detector) and len(_renamed(model.classes, request)) == len(model.classes)
        for model in models.values()
    )
    text = render(values)
    return text, merge_pipeline(parse_params(values), all(map(fits_ultralytics, kept)), all_detectors)


def _settings(request: Request, base: Detector, experts: int) -> dict[str, Any]:
    merge: dict[str, Any] = {
        "method": request.method,
        "student": request.student is not None,
        "resize": request.image_size is not None,
        "epochs": request.epochs,
    }
    train: dict[str, Any] = {"image_size": list(base.spec.image_size), "batch_size": request.batch_size}
    if base.spec.family != "yolo" and base.spec.architecture.backbone.startswith("resnet"):
        train["lr"] = _RESNET_LR
        merge |= {recipe: {"train": {"lr": _RESNET_LR}} for recipe in ("distil", "retrain")}
    per_step = {"epochs": round((request.epochs or _EPOCHS) / experts, 3)}
    reciprocal = per_step | {"lambda_glob": 0.0}  # a join or a graft has no one head to teach through
    return {"merge": merge, "train": train, "progressive": per_step, "reciprocal": reciprocal}


def _datasets(request: Request) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """Their entries, and the classes that they label under their own names."""
    entries, labelled = {}, []
    for name, path in zip(_short_names(request.data), request.data, strict=True):
        entry, splits = describe_dataset(path, request.project, request.skip_bad)
        classes = splits[0].classes
        used = [classes[label] for label in np.unique(np.concatenate([split.labels for split in splits]))]
        if unused := [label for label in classes if label not in used]:
            note(f"{path} has no box of {', '.join(unused)}, so it counts as not labelled for them.")
            entry["labelled"] = _renamed(used, request)
        if aliases := _aliases_for(classes, request):
            entry["aliases"] = aliases
        entries[name] = entry
        labelled += used
    return entries, labelled


def _experts(
    request: Request, models: Mapping[Path, Teacher], labelled: list[str]
) -> dict[str, dict[str, Any]]:
    """The models; the student, for labelled classes that only it knows; one for those that none knows."""
    files, experts = [*request.models, *filter(None, [request.student])], {}
    for number, (name, path) in enumerate(zip(_short_names(files), files, strict=True)):
        classes = _wanted(models[path].classes, request)
        if number == len(request.models):
            classes = [one for one in classes if one in labelled]
        elif not classes:
            raise UserError(
                f"{path} knows none of --classes. Leave the model out, or add one of its classes."
            )
        if classes:
            experts[name] = {**_member(path, models[path], request), "classes": classes}
        labelled = [one for one in labelled if one not in classes]
    if labelled:
        if request.method == "join":
            raise UserError(
                f"No model knows {', '.join(labelled)}, and join trains nothing. Use --method graft."
            )
        note(f"No model knows {', '.join(labelled)}. They are learned from their labels.")
        start = paths.model(BASE).as_posix()
        experts[NEW_CLASSES] = {"family": "import", "weights": start, "classes": labelled, "finetune": True}
    return experts


def _member(path: Path, model: Teacher, request: Request) -> dict[str, Any]:
    member: dict[str, Any] = {"family": "import"}
    if path.as_posix().startswith(HUB_PREFIX):
        member |= {"weights": HUB_WEIGHTS, "source": path.as_posix()}
    else:
        member["weights"] = as_parameter(path, request.project)
    if aliases := _aliases_for(model.classes, request):
        member["aliases"] = aliases
    if path in request.names:
        member["names"] = list(request.names[path])
    return member


def _aliases_for(classes: Sequence[str], request: Request) -> dict[str, str]:
    return {old: new for old, new in request.aliases.items() if old in classes}


def _renamed(classes: Iterable[str], request: Request) -> list[str]:
    return list(dict.fromkeys(request.aliases.get(name, name) for name in classes))


def _wanted(classes: Iterable[str], request: Request) -> list[str]:
    return [name for name in _renamed(classes, request) if request.classes is None or name in request.classes]


def _require_known(option: str, names: Iterable[str], known: Sequence[str]) -> None:
    for name in names:
        if name not in known:
            raise UserError(
                f"{option}: no model or dataset has the class {name!r}.{did_you_mean(name, known)}"
            )


def _point_out_near_duplicates(classes: Sequence[str]) -> None:
    for group in near_duplicates(classes):
        note(f"warning: {' and '.join(map(repr, group))} are kept apart. To join them: --alias OLD=NEW")


def _short_names(files: Sequence[Path]) -> list[str]:
    """Distinct stage names from file names. Ultralytics calls every model RUN/weights/best.pt."""
    names: list[str] = []
    for file in map(Path.absolute, files):
        parts = [file.stem, *reversed(file.parent.parts)]
        telling = next((part for part in parts if part not in ("best", "last", "weights", "data")), "")
        stem = re.sub(r"[^a-z0-9]+", "_", telling.lower()).strip("_")
        stem = stem if stem[:1].isalpha() else f"m{stem}"
        candidates = (stem, *(f"{stem}_{number}" for number in range(2, len(files) + 3)))
        names.append(next(name for name in candidates if name not in (*names, CARRIER, NEW_CLASSES)))
    return names
