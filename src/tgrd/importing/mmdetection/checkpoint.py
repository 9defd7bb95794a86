"""What a checkpoint holds, from MMDetection 2 or 3: weights, a config as text, and the classes' names."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from torch import Tensor

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.common.text import read_text
from tgrd.detectors.base import Detector, Spec
from tgrd.detectors.families import build
from tgrd.detectors.parts.pickles import OTHER_WAYS
from tgrd.importing.from_torchvision import COCO_CLASSES
from tgrd.importing.mmdetection.config_text import parse_config
from tgrd.importing.mmdetection.design import read_design
from tgrd.importing.mmdetection.settings import Unsupported
from tgrd.importing.mmdetection.weights import count_classes, load_weights

_HEAD = re.compile(r"(module\.)?(bbox_head|rpn_head|roi_head)\.")
_SUPPORTED = "From MMDetection it reads RetinaNet, FCOS, Faster R-CNN and GFL with a ResNet and an FPN."


def is_mmdetection(content: Any) -> bool:
    """Say whether an OpenMMLab library saved this, or it has the names of MMDetection's heads."""
    if not isinstance(content, dict):
        return False
    is_signed = {"mmdet_version", "mmcv_version", "mmengine_version"} & _entry(content, "meta").keys()
    return bool(is_signed) or any(map(_HEAD.match, _weights(content)))


def from_mmdetection(content: dict[str, Any], path: Path, names: Sequence[str] | None) -> Detector:
    """Return a detector that gives the boxes that MMDetection does, or refuse the file by what it has."""
    weights, meta = _weights(content), _entry(content, "meta")
    config = _config(meta, path)
    try:
        if "rpn_head.rpn_cls.bias" in weights and "bbox_head.fc_cls.bias" in weights:
            raise Unsupported("the two-stage layout of MMDetection 1")
        design = read_design(config)
        classes = _classes(count_classes(weights, design), names, _stored_names(meta, config), path)
        spec = Spec(
            family=design.family,
            classes=classes,
            architecture=design.architecture,
            image_size=design.image_size,
            departures=design.departures,
        )
        detector = build(spec)
        load_weights(detector, weights, design)
    except Unsupported as part:
        raise UserError(f"{path} has {part}, which tgrd cannot rebuild. {_SUPPORTED} {OTHER_WAYS}") from None
    except (TypeError, ValueError, LookupError, ArithmeticError, RuntimeError) as error:
        detail = error
        if isinstance(error, ValidationError):
            detail = ValueError(f"{error.errors()[0]['loc'][0]}: {error.errors()[0]['msg']}")
        raise UserError(f"{path} has a config with a faulty value ({detail}). {_config_cure(path)}") from None
    if design.differences:
        note(
            f"warning: {path} has {'; '.join(design.differences)}. Some boxes will differ from MMDetection's."
        )
    if "anchor_strides" in _entry(config["model"], "bbox_head") and design.family == "retinanet":
        note(
            f"warning: {path} has a config from before MMDetection 2.0, and is read as version 2 would. That "
            "suits version 2's model zoo, but shifts the boxes of a model that version 1 trained."
        )
    return detector


def _entry(holder: dict[str, Any], key: str) -> dict[str, Any]:
    return holder[key] if isinstance(holder.get(key), dict) else {}


def _weights(content: dict[str, Any]) -> dict[str, Tensor]:
    stored = _entry(content, "state_dict") or content
    return {
        str(key).removeprefix("module."): value for key, value in stored.items() if isinstance(value, Tensor)
    }


def _config(meta: dict[str, Any], path: Path) -> dict[str, Any]:
    """Return the config that lies beside the checkpoint under its name, or else the one that it holds.

    It cannot be done without: the weights show neither a Caffe backbone, nor the anchors, nor FCOS's options.
    """
    beside = path.with_suffix(".py")
    if beside.is_file() and _is_whole(config := parse_config(read_text(beside))):
        note(f"{path} is read with the config {beside}.")
        return config
    for text in (meta.get("cfg"), meta.get("config")):
        if isinstance(text, str) and _is_whole(config := parse_config(text)):
            return config
    also = f", and {beside} is not one either" if beside.is_file() else ""
    raise UserError(f"{path} is from MMDetection, but holds no whole config{also}. {_config_cure(path)}")


def _is_whole(config: dict[str, Any]) -> bool:
    model = _entry(config, "model")
    return "type" in model and ("_base_" not in config or "type" in _entry(model, "backbone"))


def _config_cure(path: Path) -> str:
    return (
        f"Save its config, with the bases filled in, as {path.with_suffix('.py')}. A training's work_dir has "
        "such a file, and `mim download mmdet --config NAME` fetches one for a model of the zoo."
    )


def _stored_names(meta: dict[str, Any], config: dict[str, Any]) -> list[str]:
    dataset = _entry(meta, "dataset_meta")
    places = dataset.get("classes"), dataset.get("CLASSES"), meta.get("CLASSES")
    for names in (*places, _entry(config, "metainfo").get("classes")):
        if names and isinstance(names, str):  # as `("balloon")` is, without its comma
            return [names]
        if names and isinstance(names, list | tuple) and all(isinstance(name, str | int) for name in names):
            spaced = [str(name).replace("_", " ") for name in names]  # early releases wrote traffic_light
            return spaced if spaced == COCO_CLASSES else [str(name) for name in names]
    return []


def _classes(count: int, given: Sequence[str] | None, stored: list[str], path: Path) -> tuple[str, ...]:
    if given is None and not stored and count == len(COCO_CLASSES):
        note(f"warning: {path} does not name its {count} classes, so they are taken to be COCO's.")
        return tuple(COCO_CLASSES)
    names = stored if given is None else given
    if len(names) != count or not count:
        found = f"`names` has {len(names)}" if given is not None else f"it names {len(names) or 'none'}"
        raise UserError(
            f"{path} has {count} classes, but {found}. In `names` (--names), list all {count} in the "
            "order of their labels."
        )
    return tuple(names)
