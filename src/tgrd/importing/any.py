"""One way in for every kind of model file."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from tgrd.common.errors import UserError, did_you_mean
from tgrd.detectors.base import Detector, Teacher
from tgrd.detectors.model_file import load
from tgrd.detectors.parts.pickles import read_pickle, require_file
from tgrd.detectors.yolo.checkpoint import pickled_network
from tgrd.importing.from_torchvision import from_torchvision
from tgrd.importing.from_ultralytics import from_ultralytics
from tgrd.importing.subset import keep_classes


def load_any(
    path: str | Path,
    *,
    names: Sequence[str] | None = None,
    aliases: Mapping[str, str] = {},
    classes: Sequence[str] | None = None,
    image_size: tuple[int, int] | None = None,
) -> Detector:
    """A trainable detector, in eval mode on the CPU, from our own, an Ultralytics or a torchvision file.

    `names` names the file's classes, in its order. `aliases` then renames some, and `classes` picks
    and orders a subset by the new names. `image_size` replaces the size that the file was trained at.
    No code from the file is run.
    """
    path = Path(path)
    require_file(path)
    if _is_safetensors(path):
        detector = _named(load(path), names, path)
    elif pickled_network(content := read_pickle(path)) is not None:
        detector = _named(from_ultralytics(content, path), names, path)
    else:
        detector = from_torchvision(content, path, names)

    _require_known(list(aliases), detector, f"{path}: the alias for")
    renamed = tuple(aliases.get(name, name) for name in detector.classes)
    detector.spec = detector.spec.model_copy(
        update={"classes": renamed, "image_size": tuple(image_size or detector.spec.image_size)}
    )
    wanted = renamed if classes is None else tuple(classes)
    _require_known(wanted, detector, f"{path}: the choice of")
    if not wanted:
        raise UserError(f"{path}: no class was chosen. List at least one in `classes`.")
    for name, uses in (Counter(renamed) | Counter(wanted)).items():
        if uses > 1 and name in wanted:
            raise UserError(
                f"{path}: {uses} classes would be called {name!r}. Give each its own in `names` or `aliases`."
            )
    return (detector if wanted == renamed else keep_classes(detector, wanted)).eval()


def _is_safetensors(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(9)[8:] == b"{" or path.suffix.lower() == ".safetensors"


def _named(detector: Detector, names: Sequence[str] | None, path: Path) -> Detector:
    if names is not None:
        if len(names) != len(detector.classes):
            raise UserError(
                f"{path} has {len(detector.classes)} classes, but `names` has {len(names)}. "
                "The file names its classes itself, so leave `names` out."
            )
        detector.spec = detector.spec.model_copy(update={"classes": tuple(names)})
    return detector


def _require_known(names: Sequence[str], detector: Detector, subject: str) -> None:
    for name in names:
        if name not in detector.classes:
            raise UserError(
                f"{subject} {name!r} names no class of this model.{did_you_mean(name, detector.classes)} "
                f"Use one of: {', '.join(detector.classes)}."
            )


def load_teacher(
    source: str | Path,
    *,
    names: Sequence[str] | None = None,
    aliases: Mapping[str, str] = {},
    classes: Sequence[str] | None = None,
    image_size: tuple[int, int] | None = None,
) -> Teacher:
    """As `load_any`, for a model of any kind."""
    return load_any(source, names=names, aliases=aliases, classes=classes, image_size=image_size)
