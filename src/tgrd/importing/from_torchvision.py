"""RetinaNet, FCOS and Faster R-CNN from torchvision state dicts, whose keys and shapes tell the design."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torchvision import models

from tgrd.common.errors import UserError
from tgrd.config.architecture import Architecture, Family
from tgrd.detectors.base import Detector, Spec
from tgrd.detectors.families import build
from tgrd.detectors.parts.backbones import RESNETS
from tgrd.detectors.parts.pickles import fields
from tgrd.importing.subset import keep_classes

_IMAGE_SIZE = (800, 1333)  # torchvision's default; a state dict does not record it
_COCO_SLOTS = models.detection.RetinaNet_ResNet50_FPN_Weights.COCO_V1.meta["categories"]
_BLANKS = ("N/A", "__background__")
COCO_CLASSES = [name for name in _COCO_SLOTS if name not in _BLANKS]
_BODY = "backbone.body."
_OTHER_TASKS = {"roi_heads.mask_": "a segmentation", "roi_heads.keypoint_": "a pose"}
_CURE = "Give a RetinaNet, FCOS or Faster R-CNN with a ResNet-FPN backbone and torchvision's own anchors."


def from_torchvision(content: Any, path: Path, names: Sequence[str] | None) -> Detector:
    """Batch norm and the layers up to stride 4 are frozen, as in torchvision's fine-tuning."""
    weights = _state_dict(content, path)
    family, slots = _head(weights, path)
    slot_names = _slot_names(family, slots, names, path)
    backbone = _resnet(weights, path)
    is_v2 = any(
        key in weights
        for key in ("backbone.fpn.inner_blocks.0.1.weight", "head.regression_head.conv.0.1.weight")
    )
    is_like_coco_v1 = backbone == "resnet50" and family != "fcos" and not is_v2
    architecture = Architecture(
        backbone=backbone,
        variant="v2" if is_v2 and family != "fcos" else "v1",
        norm_eps=0 if is_like_coco_v1 and _has_no_eps(content, weights) else 1e-5,
    )
    # Blank slots get names that no class can have, until they are taken out.
    unique = [f"\0{slot}" if name in _BLANKS else name for slot, name in enumerate(slot_names)]
    detector = build(
        Spec(family=family, classes=tuple(unique), architecture=architecture, image_size=_IMAGE_SIZE)
    )
    try:
        detector.load_state_dict(weights)  # torchvision's layers also accept the keys of its older releases
    except RuntimeError as error:
        detail = str(error).splitlines()[-1].strip()[:200]
        raise UserError(f"{path} is not torchvision's stock {family} ({detail}). {_CURE}") from None
    classes = [name for name in slot_names if name not in _BLANKS]
    if len(set(classes)) < len(classes) or not classes:
        raise UserError(f"{path}: `names` must hold at least one class, and none twice.")
    return detector if classes == unique else keep_classes(detector, classes)


def _state_dict(content: Any, path: Path) -> dict[str, Tensor]:
    """Take the weights out of a trainer's wrapping, and strip prefixes such as `module.`."""
    for key in ("model", "state_dict", "model_state_dict"):
        if isinstance(content, dict) and isinstance(content.get(key), dict):
            content = content[key]
    if not isinstance(content, dict):
        raise UserError(
            f"{path} holds no state dict. Save the model with torch.save(model.state_dict(), ...)."
        )
    weights = {str(key): value for key, value in content.items() if isinstance(value, Tensor)}
    prefix = next((key.partition(_BODY)[0] for key in weights if _BODY in key), "")
    return {key.removeprefix(prefix): value for key, value in weights.items() if key.startswith(prefix)}


def _head(weights: dict[str, Tensor], path: Path) -> tuple[Family, int]:
    """Return the family, and the number of its slots for classes, torchvision's background included."""
    for prefix, task in _OTHER_TASKS.items():
        if any(key.startswith(prefix) for key in weights):
            raise UserError(f"{path} is {task} model. {_CURE}")
    if (rows := weights.get("roi_heads.box_predictor.cls_score.bias")) is not None:
        return "faster_rcnn", rows.numel()
    rows, sides = (
        weights.get(f"head.{key}.bias")
        for key in ("classification_head.cls_logits", "regression_head.bbox_reg")
    )
    if rows is not None and sides is not None and sides.numel():
        family: Family = "fcos" if "head.regression_head.bbox_ctrness.bias" in weights else "retinanet"
        return family, 4 * rows.numel() // sides.numel()
    if any(key.startswith("model.0.") for key in weights):
        raise UserError(
            f"{path} holds only the weights of a YOLO. Give the .pt that Ultralytics' trainer wrote."
        )
    if any(key.startswith(("fc.", "classifier.")) for key in weights):
        raise UserError(f"{path} is a classification or segmentation model, not a detector. {_CURE}")
    raise UserError(f"{path} holds no detector that tgrd knows. {_CURE}")


def _slot_names(family: Family, slots: int, names: Sequence[str] | None, path: Path) -> list[str]:
    """Name each of our head's rows. Slot 0 is the background, which in a dense head is a blank row."""
    if slots == len(_COCO_SLOTS) and (names is None or len(names) == len(COCO_CLASSES)):
        given = iter(names or COCO_CLASSES)
        names = [name if name in _BLANKS else next(given) for name in _COCO_SLOTS]
    if names is None or len(names) not in (slots - 1, slots):
        found = "does not name its classes" if names is None else f"does not fit {len(names)} names"
        raise UserError(
            f"{path} {found}. In `names` (--names), list the {slots - 1} classes with the labels 1 to "
            f"{slots - 1}"
            + ("." if family == "faster_rcnn" else f", or all {slots} if label 0 is a class too.")
        )
    named = [_BLANKS[0], *names][-slots:]
    if named[0].casefold().strip("_") == "background":
        named[0] = _BLANKS[0]
    return named[1:] if family == "faster_rcnn" else named


def _resnet(weights: dict[str, Tensor], path: Path) -> str:
    found = {key.removeprefix(_BODY): value.shape for key, value in weights.items() if key.startswith(_BODY)}
    convolutions = {key: shape for key, shape in found.items() if len(shape) == 4}
    for name in sorted(RESNETS, key=lambda name: name != "resnet50"):
        with torch.device("meta"):
            resnet = models.get_model(name, weights=None)
        if convolutions == {key: value.shape for key, value in resnet.named_parameters() if value.dim() == 4}:
            return name
    raise UserError(f"{path} has a backbone that is not a ResNet with an FPN. {_CURE}")


def _has_no_eps(content: Any, weights: dict[str, Tensor]) -> bool:
    """torchvision runs its v1 COCO weights, and their fine-tunes, with frozen norm and eps 0."""
    arguments = fields(content.get("args"))
    is_frozen = f"{_BODY}bn1.num_batches_tracked" not in weights
    is_from_coco = arguments.get("weights", True) is not None
    variances = [value for key, value in weights.items() if key.endswith("running_var")]
    return is_frozen and is_from_coco and all(variance.min() > 0 for variance in variances)
