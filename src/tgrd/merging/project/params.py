"""From a request to the params.yaml of its project."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tgrd.common.errors import UserError, did_you_mean, listed
from tgrd.common.progress import note
from tgrd.common.text import load_yaml
from tgrd.config import paths
from tgrd.config.society import HUB_PREFIX, HUB_WEIGHTS
from tgrd.detectors.base import Teacher
from tgrd.importing.any import load_teacher
from tgrd.merging.job import NOTHING_TO_TRAIN, Job, base_of
from tgrd.merging.models.joined import Joined
from tgrd.merging.planning.cost import has_layers
from tgrd.merging.planning.deciding import require_known
from tgrd.merging.planning.notes import extras_in_words, name_apart
from tgrd.merging.project.background import background_parameter
from tgrd.merging.project.inputs import resize
from tgrd.merging.project.threshold import raised_threshold
from tgrd.merging.request import Request
from tgrd.merging.settings import CARRIER, NEW_CLASSES, Merge, expert_file
from tgrd.merging.training.soft_targets import shares_cells
from tgrd.projects.choose import as_parameter, describe_dataset
from tgrd.projects.render import change, inline, load_preset, recommended, replace_entries
from tgrd.readers.classes import near_duplicates

_EPOCHS = 20  # of the controls and the reciprocal detectors, which only a plain `dvc repro` trains
_RESNET_LR = 1e-4  # a backbone with frozen norms does not bear the recipes' rates


def merge_params(request: Request) -> tuple[Any, dict[str, Teacher]]:
    """Return the values of params.yaml, and the models that were read, by what their entries import."""
    require_known(request.method, request.student is not None)
    models = {
        path: load_teacher(path, names=request.names.get(path)) for path in dict.fromkeys(request.files)
    }
    if side := request.image_size:
        models = {path: resize(model, (side, side)) for path, model in models.items()}
    datasets, labelled = _datasets(request)
    originals = [*(name for path in request.models for name in models[path].classes), *labelled]
    _require_known("--alias", request.alias, originals)
    _require_known("--classes", request.classes or (), _renamed(originals, request))
    groups = [] if request.exclusive == "all" else [list(group) for group in request.exclusive]
    _require_known("--exclusive", [name for group in groups for name in group], _wanted(originals, request))
    _require_improvable(request, models, labelled)
    _point_out_near_duplicates(_wanted(originals, request))

    experts = _experts(request, models, _wanted(labelled, request))
    job = _job_of(request, models, experts)
    if job.keeps_extras:
        _keep_outputs_apart(job, experts, [models[path] for path in request.models])
        job = _job_of(request, models, experts)
    _require_classes_of_each(job, request)
    start = request.student or request.models[list(job.models).index(job.first)]
    base = models[start]
    if request.student or has_layers(base):
        base = base_of(base, start)
    elif request.method != "join" and (request.data or request.method != "auto"):
        raise UserError(NOTHING_TO_TRAIN)
    carrier = {"family": "import", "weights": expert_file(job.first)}
    if request.student:
        carrier = _entry(start, models[start], request)
    values = preset()
    for section, entries in (("datasets", datasets), ("experts", experts), ("carriers", {CARRIER: carrier})):
        replace_entries(values[section], entries)
    change(values, _settings(request, base, len(experts)))
    change(values, {"label": {"exclusive": "all" if request.exclusive == "all" else groups}})
    if all(shares_cells(base, model) or not has_layers(model) for model in models.values()):
        change(values, {"label": {"scales": [1.0]}})  # the boxes are only counted, or are slow to get
    if datasets:
        unlabelled = set(_wanted(originals, request)) - set(_renamed(labelled, request))
        uncalibrated = [
            path for path in request.models if unlabelled & set(_wanted(models[path].classes, request))
        ]
        if threshold := raised_threshold({path: models[path] for path in uncalibrated}):
            change(values, {"label": {"threshold": threshold}})
    read = {
        _entry(path, model, request).get("source") or as_parameter(path, request.project): model
        for path, model in models.items()
    }
    return values, read


def preset() -> Any:
    """Return the parameters that every merge starts from."""
    values = load_preset("paper")
    change(values, load_yaml(Path(__file__).with_name("preset.yaml")))
    change(values, recommended())
    values["merge"] = inline(Merge().model_dump(mode="json", by_alias=True))
    return values


def _settings(request: Request, base: Teacher, experts: int) -> dict[str, Any]:
    merge: dict[str, Any] = {
        "method": request.method,
        "student": request.student is not None,
        "resize": request.image_size is not None,
        "epochs": request.epochs,
        "compute": request.compute,
        "background": [background_parameter(path, request.project) for path in request.background],
        "improve": list(request.improve),
    }
    train: dict[str, Any] = {"image_size": list(base.spec.image_size), "batch_size": request.batch_size}
    if base.spec.family != "yolo" and base.spec.architecture.backbone.startswith("resnet"):
        train["lr"] = _RESNET_LR
        merge |= {recipe: {"train": {"lr": _RESNET_LR}} for recipe in ("distil", "retrain")}
    per_step = {"epochs": round((request.epochs or _EPOCHS) / experts, 3)}
    reciprocal = per_step | {"lambda_glob": 0.0}  # a join or a graft has no one head to teach through
    return {
        "seed": request.seed,
        "runtime": {"device": request.device},
        "merge": merge,
        "train": train,
        "progressive": per_step,
        "reciprocal": reciprocal,
    }


def _datasets(request: Request) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """Return the datasets' entries, and the classes that they label, by their names before any alias."""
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
    """Return the entries of `experts`: the models, the student if it alone knows some labelled classes, and
    the labelled classes that none of them knows."""
    files, experts = request.files, {}
    for number, (name, path) in enumerate(zip(_short_names(files), files, strict=True)):
        classes = _wanted(models[path].classes, request)
        if number == len(request.models):
            classes = [label for label in classes if label in labelled]
        elif not classes:
            raise UserError(
                f"{path} knows none of --classes. Leave the model out, or add one of its classes."
            )
        if classes:
            experts[name] = {**_entry(path, models[path], request), "classes": classes}
        labelled = [label for label in labelled if label not in classes]
    if labelled:
        start = paths.model(f"carriers/step0/{CARRIER}").as_posix()
        experts[NEW_CLASSES] = {"family": "import", "weights": start, "classes": labelled, "finetune": True}
    return experts


def _job_of(request: Request, models: Mapping[Path, Teacher], experts: Mapping[str, dict[str, Any]]) -> Job:
    """Return the job that these entries of `experts` stand for, without reading or copying a network."""
    named, aliases = {}, {name: entry.get("aliases", {}) for name, entry in experts.items()}
    for path, name in zip(request.files, experts, strict=False):
        if name != NEW_CLASSES:
            renamed = Joined.of([models[path]], models[path].classes)
            renamed.rename(aliases[name])
            named[name] = Joined.of([renamed], experts[name]["classes"])
    settings = Merge(method=request.method, student=request.student is not None)
    return Job(named, settings, aliases, experts.get(NEW_CLASSES, {}).get("classes", ()))


def _keep_outputs_apart(job: Job, experts: Mapping[str, dict[str, Any]], models: Sequence[Teacher]) -> None:
    """Give an alias to each class that would lose its masks, keypoints or angles to a namesake's."""
    for name, model in zip(job.models, models, strict=True):
        entry, aliases = experts[name], job.aliases[name]
        if apart := {label: name_apart(label, task) for label, task in job.displaced(name).items()}:
            called = {old: aliases.get(old, old) for old in model.classes}
            entry["aliases"] = {**aliases, **{old: apart[new] for old, new in called.items() if new in apart}}
            entry["classes"] = list(dict.fromkeys(apart.get(label, label) for label in entry["classes"]))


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


def _entry(path: Path, model: Teacher, request: Request) -> dict[str, Any]:
    entry: dict[str, Any] = {"family": "import"}
    if path.as_posix().startswith(HUB_PREFIX):
        entry |= {"weights": HUB_WEIGHTS, "source": path.as_posix()}
    else:
        entry["weights"] = as_parameter(path, request.project)
    if aliases := _aliases_for(model.classes, request):
        entry["aliases"] = aliases
    if path in request.names:
        entry["names"] = list(request.names[path])
    return entry


def _aliases_for(classes: Sequence[str], request: Request) -> dict[str, str]:
    return {old: new for old, new in request.alias.items() if old in classes}


def _renamed(classes: Iterable[str], request: Request) -> list[str]:
    return list(dict.fromkeys(request.alias.get(name, name) for name in classes))


def _wanted(classes: Iterable[str], request: Request) -> list[str]:
    return [name for name in _renamed(classes, request) if request.classes is None or name in request.classes]


def _require_known(option: str, names: Iterable[str], known: Sequence[str]) -> None:
    for name in names:
        if name not in known:
            raise UserError(
                f"{option}: no model or dataset has the class {name!r}.{did_you_mean(name, known)}"
            )


def _require_improvable(request: Request, models: Mapping[Path, Teacher], labelled: Sequence[str]) -> None:
    known = _wanted((name for path in request.models for name in models[path].classes), request)
    for name in request.improve:
        if name not in known:
            raise UserError(
                f"--improve: no model knows the class {name!r}.{did_you_mean(name, known)} A labelled class "
                "that no model knows is learned without that option."
            )
        if name not in _renamed(labelled, request):
            raise UserError(f"--improve: no dataset has a box of {name!r}. Add --data with its labels.")
    if request.improve and request.method == "join":
        raise UserError("--improve trains a branch, and --method join trains nothing. Drop one of them.")


def _point_out_near_duplicates(classes: Sequence[str]) -> None:
    for group in near_duplicates(classes):
        note(f"warning: {' and '.join(map(repr, group))} are kept apart. To join them: --alias OLD=NEW")


def _short_names(files: Sequence[Path]) -> list[str]:
    """Make distinct stage names from file names. Ultralytics calls every model RUN/weights/best.pt."""
    names: list[str] = []
    for file in map(Path.absolute, files):
        parts = [file.stem, *reversed(file.parent.parts)]
        telling = next((part for part in parts if part not in ("best", "last", "weights", "data")), "")
        stem = re.sub(r"[^a-z0-9]+", "_", telling.lower()).strip("_")
        stem = stem if stem[:1].isalpha() else f"m{stem}"
        candidates = (stem, *(f"{stem}_{number}" for number in range(2, len(files) + 3)))
        names.append(next(name for name in candidates if name not in (*names, CARRIER, NEW_CLASSES)))
    return names
