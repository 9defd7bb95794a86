"""Building a checkpoint's network as it was saved.

One layer table has made different networks in different releases, and people edit networks after
building them. So the table gives the structure, and the saved layers give widths and activations.
"""

import re
from collections.abc import Callable
from typing import Any, TypeVar, get_args

from tgrd.common.errors import UserError
from tgrd.detectors.base import Teacher
from tgrd.detectors.parts.layers import describe
from tgrd.detectors.parts.pickles import OTHER_WAYS, fields, submodules
from tgrd.detectors.yolo.blueprint import Attribute, checked
from tgrd.detectors.yolo.checkpoint import YoloCheckpoint, whole

Model = TypeVar("Model", bound=Teacher)


def restore(source: YoloCheckpoint, make: Callable[[dict[str, Any]], Model]) -> Model:
    """Return the model with its weights. `make` builds one, with a stock `network`, from a blueprint."""
    stored = source.blueprint.stored()

    def made() -> Any:
        checked(stored, source.path)
        try:
            return make(stored)
        except UserError as error:
            raise UserError(f"{source.path}: {error}") from None

    model = made()
    for compare in (_other_class_branch, _other_layers):
        with whole(source.path):
            differences = compare(source, dict(submodules(model.network)))
        if differences:
            stored |= differences
            model = made()
    try:
        model.network.load_state_dict(source.weights)
    except RuntimeError:
        raise _misfit(source, "its weights") from None
    return model


def _other_class_branch(source: YoloCheckpoint, built: dict[str, Any]) -> dict[str, Any]:
    """The first releases of 8.3 gave YOLO11's depthwise class branch to every table."""
    name = f"{_head(source)}.cv3.0.0.0"
    return {} if (name in built) == (name in source.modules) else {"separable": name in source.modules}


def _other_layers(source: YoloCheckpoint, built: dict[str, Any]) -> dict[str, Any]:
    layers, attributes = {}, {}
    class_rows = re.compile(rf"{_head(source)}\.(one2one_)?cv3\.\d+\.2")  # built to fit the layer before
    for name, saved in source.modules.items():
        kind, known, ours = type(saved).__name__, fields(saved), built.get(name)
        if class_rows.fullmatch(name) or kind == "Silence" or (kind == "Identity" and ours is None):
            continue
        if ours is None:
            raise _misfit(source, f"its layers ({name} is a {kind})")
        if layer := describe(saved):
            if layer != describe(ours):
                layers[name] = layer.model_dump()
        elif not known.get("_modules") and kind != type(ours).__name__:
            raise _misfit(source, f"its layers ({name} is a {kind})")
        elif values := {
            key: known[key]
            for key in get_args(Attribute)
            if key in known and known[key] != vars(ours).get(key, known[key])
        }:
            attributes[name] = values
    return {"layers": layers, "attributes": attributes} if layers or attributes else {}


def _head(source: YoloCheckpoint) -> str:
    return f"model.{len(source.blueprint.table.backbone) + len(source.blueprint.table.head) - 1}"


def _misfit(source: YoloCheckpoint, what: str) -> UserError:
    return UserError(
        f"{source.path}: {what} do not fit the file's own layer table, as when layers were added or "
        f"replaced. Only Ultralytics' stock layers are read. {OTHER_WAYS}"
    )
