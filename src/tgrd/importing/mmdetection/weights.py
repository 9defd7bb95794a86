"""MMDetection's tensors, under tgrd's names and in tgrd's order of rows."""

import re
from collections.abc import Mapping

import torch
from torch import Tensor

from tgrd.common.errors import some
from tgrd.detectors.base import Detector
from tgrd.importing.mmdetection.design import Design
from tgrd.importing.mmdetection.settings import Unsupported

_BRANCHES = {"cls": "head.classification_head", "reg": "head.regression_head"}
_NAMES = {
    r"backbone\.": "backbone.body.",
    r"neck\.lateral_convs\.(\d)\.conv\.": r"backbone.fpn.inner_blocks.\1.0.",
    r"neck\.fpn_convs\.(\d)\.conv\.": r"backbone.fpn.layer_blocks.\1.0.",
    r"bbox_head\.(retina|conv|fcos|gfl)_cls\.": "head.classification_head.cls_logits.",
    r"bbox_head\.(retina|conv|fcos)_reg\.": "head.regression_head.bbox_reg.",
    r"bbox_head\.gfl_reg\.": "head.regression_head.cls_logits.",
    r"bbox_head\.(conv|fcos)_centerness\.": "head.regression_head.bbox_ctrness.",
    r"bbox_head\.scales\.\d\.scale": "scales",
    r"rpn_head\.rpn_conv\.": "rpn.head.conv.0.0.",
    r"rpn_head\.rpn_cls\.": "rpn.head.cls_logits.",
    r"rpn_head\.rpn_reg\.": "rpn.head.bbox_pred.",
    r"roi_head\.bbox_head\.shared_fcs\.0\.": "roi_heads.box_head.fc6.",
    r"roi_head\.bbox_head\.shared_fcs\.1\.": "roi_heads.box_head.fc7.",
    r"roi_head\.bbox_head\.fc_cls\.": "roi_heads.box_predictor.cls_score.",
    r"roi_head\.bbox_head\.fc_reg\.": "roi_heads.box_predictor.bbox_pred.",
}
# GFL's bins and the pixels' statistics are constants, and version 2 keeps a second copy of weights as `ema_`.
UNUSED = re.compile(r"bbox_head\.integral\.project|data_preprocessor\..*|ema_.*")


def our_name(name: str, detector: Detector) -> str:
    """Return the detector's name for one of MMDetection's tensors. All of the levels' scales have one."""
    if tower := re.fullmatch(r"bbox_head\.(cls|reg)_convs\.(\d+)\.(conv|gn)\.(\w+)", name):
        branch, layer, kind, tensor = tower.groups()
        place = f"{layer}.0" if detector.spec.family == "retinanet" else 3 * int(layer) + (kind == "gn")
        return f"{_BRANCHES[branch]}.conv.{place}.{tensor}"
    if level := re.fullmatch(r"neck\.fpn_convs\.(\d)\.conv\.(\w+)", name):
        power = min(detector.channels).bit_length() - 1 + int(level[1])  # the stride is 2 to this power
        if power > 5:
            return f"backbone.fpn.extra_blocks.p{power}.{level[2]}"
    for pattern, replacement in _NAMES.items():
        if re.match(pattern, name):
            return re.sub(pattern, replacement, name, count=1)
    return name


def count_classes(theirs: Mapping[str, Tensor], design: Design) -> int:
    """Count the head's rows, as the zoo's oldest configs count the background too."""
    shape = design.architecture
    for name, tensor in theirs.items():
        if name == "roi_head.bbox_head.fc_cls.bias":
            return tensor.numel() - 1
        if name == "bbox_head.retina_cls.bias":
            return tensor.numel() // (len(shape.anchor_ratios) * len(shape.anchor_scales or [1]))
        if re.fullmatch(r"bbox_head\.(conv|fcos|gfl)_cls\.bias", name):
            return tensor.numel()
    raise Unsupported("no layer that scores classes")


def load_weights(detector: Detector, theirs: Mapping[str, Tensor], design: Design) -> None:
    """Give the detector every one of the checkpoint's weights, or raise `Unsupported`."""
    wanted = detector.state_dict()
    names = {name: our_name(name, detector) for name in sorted(theirs) if not UNUSED.fullmatch(name)}
    if extra := [repr(name) for name, own in names.items() if own not in wanted]:
        raise Unsupported(f"the tensors {some(extra)}")
    ours = {own: theirs[name] for name, own in names.items()}
    if scales := [theirs[name].flatten() for name, own in names.items() if own == "scales"]:
        ours["scales"] = torch.cat(scales)
    if design.family == "faster_rcnn":
        _put_background_first(ours, len(detector.classes))
    for own, tensor in wanted.items():
        is_optional = re.fullmatch(r".*\.num_batches_tracked|head\.\w+\.conv\.\d+\.bias", own)
        if own not in ours and not is_optional:  # by default, FCOS has no bias before a norm
            raise Unsupported(f"no weights for the layer that tgrd calls {own}")
        if ours.setdefault(own, torch.zeros_like(tensor)).shape != tensor.shape:
            name = next(name for name in names if names[name] == own)
            raise Unsupported(f"the tensor {name} of shape {list(theirs[name].shape)}, against its config")
    if design.is_bgr:
        ours["backbone.body.conv1.weight"] = ours["backbone.body.conv1.weight"].flip(1)
    for layer, factors in design.delta_factors.items():
        for own in (f"{layer}.weight", f"{layer}.bias"):
            by_side = ours[own].float().reshape(len(ours[own]) // 4, 4, -1)
            ours[own] = (by_side * torch.tensor(factors)[:, None]).reshape(ours[own].shape)
    detector.load_state_dict(ours)


def _put_background_first(ours: dict[str, Tensor], classes: int) -> None:
    """In MMDetection the background is the last row and has no box, and all classes may share one box."""
    for name, tensor in ours.items():
        if ".cls_score." in name:
            ours[name] = tensor.roll(1, 0)
        elif name.startswith("roi_heads.box_predictor.bbox_pred."):
            boxes = torch.cat([tensor] * classes) if len(tensor) == 4 else tensor
            ours[name] = torch.cat([torch.zeros_like(boxes[:4]), boxes])
