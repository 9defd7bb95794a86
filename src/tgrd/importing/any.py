"""One way in for every kind of model."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch

from tgrd.common.errors import UserError, did_you_mean
from tgrd.common.progress import note
from tgrd.detectors.base import Detector, Teacher
from tgrd.detectors.extras import EXTRAS
from tgrd.detectors.families import family_class, require_detector
from tgrd.detectors.yolo.detector import Yolo
from tgrd.importing.formats import read_model
from tgrd.importing.subset import keep_classes


def load_teacher(
    source: str | Path,
    *,
    names: Sequence[str] | None = None,
    aliases: Mapping[str, str] = {},
    classes: Sequence[str] | None = None,
    image_size: tuple[int, int] | None = None,
) -> Teacher:
    """Read a model of any kind, in eval mode on the CPU. No code from the file is run.

    `names` names the file's classes, in its order. `aliases` then renames some, several to one if they
    are to be one class, and `classes` picks and orders a subset by the new names. `image_size` replaces
    the size that the file was trained at. A detector stays one, unless it has classes to unite.
    """
    with torch.random.fork_rng(devices=[]):  # building a network draws from the caller's generator
        model = _read(source, names, aliases)
        if image_size:
            model.set_image_size(image_size)
        return _chosen(model, classes, source).eval()


def load_any(
    path: str | Path, *, names: Sequence[str] | None = None, aliases: Mapping[str, str] = {}
) -> Detector:
    """Read a detector to be trained, with two of the options of `load_teacher`. It gives only boxes."""
    detector = require_detector(_read(path, names, aliases), path)
    for name, uses in Counter(detector.classes).items():
        if uses > 1:
            raise UserError(
                f"{path}: {uses} classes would be called {name!r}. A model can teach or be joined so, but "
                "to be trained it needs a name for each: change `names` or `aliases`."
            )
    if detector.task != "detect":
        note(f"warning: {path} also predicts {EXTRAS[detector.task]}. What is trained from it will not.")
    # No loss would train a YOLO's rows of left-out classes.
    if detector.task != "detect" or (isinstance(detector, Yolo) and detector.spec.dropped):
        detector = keep_classes(detector, detector.classes)
    return detector.eval()


def _read(source: str | Path, names: Sequence[str] | None, aliases: Mapping[str, str]) -> Teacher:
    """Return the model with all its classes, whose names may repeat."""
    model = read_model(Path(source), names)
    if model.unread:
        note(f"warning: {source} also predicts {' and '.join(model.unread)}. Only its boxes are read.")
    _require_known(list(aliases), model, f"{source}: the alias for")
    model.rename(aliases)
    return model


def _chosen(model: Teacher, classes: Sequence[str] | None, source: str | Path) -> Teacher:
    wanted = tuple(dict.fromkeys(model.classes) if classes is None else classes)
    _require_known(wanted, model, f"{source}: the choice of")
    if not wanted:
        raise UserError(f"{source}: no class was chosen. List at least one in `classes`.")
    if twice := [name for name, uses in Counter(wanted).items() if uses > 1]:
        raise UserError(f"{source}: the class {twice[0]!r} was chosen twice. List it once in `classes`.")
    if wanted == model.classes:
        return model
    if isinstance(model, Detector) and all(model.classes.count(name) == 1 for name in wanted):
        return model.reporting(wanted) if isinstance(model, Yolo) else keep_classes(model, wanted)
    return family_class("joined").of([model], wanted)


def _require_known(names: Sequence[str], model: Teacher, subject: str) -> None:
    for name in names:
        if name not in model.classes:
            raise UserError(
                f"{subject} {name!r} names no class of this model.{did_you_mean(name, model.classes)} "
                f"Use one of: {', '.join(dict.fromkeys(model.classes))}."
            )
