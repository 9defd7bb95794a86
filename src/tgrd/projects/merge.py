"""The parameters of a project that merges the user's own detectors."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tgrd.common.errors import UserError, did_you_mean
from tgrd.common.progress import note
from tgrd.config import paths
from tgrd.detectors.base import Spec
from tgrd.importing.any import load_any
from tgrd.projects.choose import as_parameter, describe_dataset
from tgrd.projects.render import change, load_preset, render, replace_entries
from tgrd.readers.classes import near_duplicates

CARRIER = "merged"
_NEW_EXPERT = "new_classes"
_EPOCHS, _LEAST_STEPS = 20, 1500
_RESNET_LR = 1e-4  # a backbone with frozen norms does not bear the preset's rate


@dataclass(frozen=True)
class Request:
    models: Sequence[Path]
    data: Sequence[Path]
    project: Path
    aliases: Mapping[str, str]
    names: Mapping[Path, Sequence[str]]  # for model files that do not name their classes
    classes: Sequence[str] | None  # None: all
    epochs: float | None
    image_size: int | None
    batch_size: int


def merge_text(request: Request) -> str:
    """Every file is opened, and every name checked, before anything is written."""
    specs = [load_any(path, names=request.names.get(path)).spec for path in request.models]
    datasets, labelled, images = _datasets(request)
    originals = [*(name for spec in specs for name in spec.classes), *labelled]
    _require_known("--alias", request.aliases, originals)
    _require_known("--classes", request.classes or (), _renamed(originals, request))
    _point_out_near_duplicates(_wanted(originals, request))

    experts = _experts(request, specs)
    known = [expert["classes"] for expert in experts.values()]
    size = [request.image_size] * 2 if request.image_size else list(specs[0].image_size)
    epochs = request.epochs or max(_EPOCHS, math.ceil(_LEAST_STEPS * request.batch_size / images))
    first = next(iter(experts))
    if new := [name for name in _wanted(labelled, request) if not any(name in classes for classes in known)]:
        note(f"No model knows {', '.join(new)}. A copy of {first} learns them first, as one more expert.")
        experts[_NEW_EXPERT] = {**experts[first], "classes": new, "finetune": True, "epochs": epochs}
    shared = [name for name in known[0] if all(name in expert["classes"] for expert in experts.values())]
    start = {"family": "import", "weights": paths.model(f"experts/{first}").as_posix()}

    values = load_preset("merge")
    for section, members in (("datasets", datasets), ("experts", experts), ("carriers", {CARRIER: start})):
        replace_entries(values[section], members)
    per_step = {"epochs": round(epochs / len(experts), 3)}
    train: dict[str, Any] = {"image_size": size, "batch_size": request.batch_size}
    if specs[0].family != "yolo" and specs[0].architecture.backbone.startswith("resnet"):
        train["lr"] = _RESNET_LR
    change(
        values,
        {"partition": {"shared": shared}, "train": train, "progressive": per_step, "reciprocal": per_step},
    )
    return render(values)


def _datasets(request: Request) -> tuple[dict[str, dict[str, Any]], list[str], int]:
    """Their entries, the classes that they label under their own names, and their number of images."""
    entries, labelled, images = {}, [], 0
    for name, path in zip(_short_names(request.data), request.data, strict=True):
        entry, splits = describe_dataset(path, request.project)
        classes = splits[0].classes
        used = [classes[label] for label in np.unique(np.concatenate([split.labels for split in splits]))]
        if unused := [label for label in classes if label not in used]:
            note(f"{path} has no box of {', '.join(unused)}, so it counts as not labelled for them.")
            entry["labelled"] = _renamed(used, request)
        if aliases := _aliases_for(classes, request):
            entry["aliases"] = aliases
        entries[name] = entry
        labelled += used
        images += len(splits[0])
    return entries, labelled, images


def _experts(request: Request, specs: Sequence[Spec]) -> dict[str, dict[str, Any]]:
    experts = {}
    for name, path, spec in zip(_short_names(request.models), request.models, specs, strict=True):
        classes = _wanted(spec.classes, request)
        if not classes:
            raise UserError(
                f"{path} knows none of --classes. Leave the model out, or add one of its classes."
            )
        expert: dict[str, Any] = {
            "family": "import",
            "weights": as_parameter(path, request.project),
            "classes": classes,
        }
        if aliases := _aliases_for(spec.classes, request):
            load_any(path, names=request.names.get(path), aliases=aliases)  # fails if two would share a name
            expert["aliases"] = aliases
        if path in request.names:
            expert["names"] = list(request.names[path])
        experts[name] = expert
    return experts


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
        names.append(next(name for name in candidates if name not in (*names, CARRIER, _NEW_EXPERT)))
    return names
