"""A state dict for one of torchvision's stock builders, and beside it the call that builds the model."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from tgrd.common.errors import UserError
from tgrd.common.files import atomic, write_json
from tgrd.config.architecture import Architecture
from tgrd.detectors.base import Detector, Spec
from tgrd.exporting.graph import MAX_DETECTIONS, SCORE_THRESHOLD

_STOCK_EPS = 1e-5
_ANCHORS = ("anchor_size", "anchor_scales", "anchor_ratios")
# Each family's builder, and the settings that it fixes beside the backbone, the width and the strides.
_BUILDERS = {
    "retinanet": ("retinanet_resnet50_fpn", ("head_depth", *_ANCHORS)),
    "fcos": ("fcos_resnet50_fpn", ("head_depth",)),
    "faster_rcnn": ("fasterrcnn_resnet50_fpn", ("box_head_width", *_ANCHORS)),
}


def recipe_file(path: Path) -> Path:
    return path.with_name(f"{path.name}.json")


def write_torchvision(detector: Detector, path: Path, max_detections: int = MAX_DETECTIONS) -> None:
    recipe = _recipe(detector.spec, max_detections)
    weights = detector.state_dict()
    for name, module in detector.named_modules():
        if isinstance(module, nn.BatchNorm2d) and module.eps != _STOCK_EPS:  # a state dict cannot carry eps
            variance = weights[f"{name}.running_var"]
            weights[f"{name}.weight"] = (
                module.weight.data * ((variance + _STOCK_EPS) / (variance + module.eps)).sqrt()
            )
    for name, tensor in weights.items():
        weights[name] = tensor.cpu().contiguous()
    with atomic(path) as scratch, scratch.open("wb") as file:
        torch.save(weights, file)
    write_json(recipe_file(path), recipe)


def _recipe(spec: Spec, max_detections: int) -> dict[str, Any]:
    if spec.family not in _BUILDERS:
        other = "ultralytics or --format onnx" if spec.family == "yolo" else "onnx"
        raise UserError(f"torchvision has no {spec.family} detector. Use --format {other}.")
    builder, fixed = _BUILDERS[spec.family]
    shape, stock = spec.architecture, Architecture()
    differing = [
        key for key in ("backbone", "width", "strides", *fixed) if getattr(shape, key) != getattr(stock, key)
    ]
    differing += ["norm"] * (shape.norm == "group")
    differing += ["variant"] * shape.is_mmdetection
    if differing:
        settings = ", ".join(f"{key}: {getattr(shape, key)}" for key in differing)
        raise UserError(f"torchvision's {builder} cannot be built with {settings}. Use --format onnx.")
    labels = list(spec.classes)
    limits: dict[str, float] = {"score_thresh": SCORE_THRESHOLD, "detections_per_img": max_detections}
    if spec.family == "faster_rcnn":
        labels = ["__background__", *["N/A"] * spec.dropped, *labels]
        limits = {f"box_{key}": value for key, value in limits.items()}
        limits |= dict.fromkeys(("rpn_pre_nms_top_n_test", "rpn_post_nms_top_n_test"), shape.test_proposals)
    sizes = {"min_size": min(spec.image_size), "max_size": max(spec.image_size)}
    return {
        "builder": builder + ("_v2" if shape.variant == "v2" and spec.family != "fcos" else ""),
        "arguments": {"weights": None, "weights_backbone": None, "num_classes": len(labels)} | sizes | limits,
        "labels": labels,
    }
