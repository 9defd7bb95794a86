"""MMDetection's detectors, built from its own configs, and their weights under tgrd's names."""

import importlib.machinery
import re
import sys
import types
from pathlib import Path
from unittest import mock

import torch
import torchvision

from tests.detectors.recorded import LEAST_SCORE

CONFIGS = {
    "retinanet": "retinanet/retinanet_r50_fpn_1x_coco",
    "fcos": "fcos/fcos_r50-caffe_fpn_gn-head-center-normbbox-centeronreg-giou_1x_coco",
    "faster_rcnn": "faster_rcnn/faster-rcnn_r50_fpn_1x_coco",
    "gfl": "gfl/gfl_r50_fpn_1x_coco",
}
_TERMS = {
    "loss_cls": "classification",
    "loss_bbox": "box",
    "loss_centerness": "centreness",
    "loss_dfl": "distribution",
    "loss_rpn_cls": "objectness",
    "loss_rpn_bbox": "proposal_box",
}
_BRANCHES = {"cls": "head.classification_head", "reg": "head.regression_head"}
_NAMES = {
    r"^backbone\.": "backbone.body.",
    r"^neck\.lateral_convs\.(\d)\.conv": r"backbone.fpn.inner_blocks.\1.0",
    r"^neck\.fpn_convs\.(\d)\.conv": r"backbone.fpn.layer_blocks.\1.0",
    r"^bbox_head\.(retina|conv|gfl)_cls": "head.classification_head.cls_logits",
    r"^bbox_head\.(retina|conv)_reg": "head.regression_head.bbox_reg",
    r"^bbox_head\.gfl_reg": "head.regression_head.cls_logits",
    r"^bbox_head\.conv_centerness": "head.regression_head.bbox_ctrness",
    r"^bbox_head\.scales.*": "scales",
    r"^rpn_head\.rpn_conv": "rpn.head.conv.0.0",
    r"^rpn_head\.rpn_cls": "rpn.head.cls_logits",
    r"^rpn_head\.rpn_reg": "rpn.head.bbox_pred",
    r"^roi_head\.bbox_head\.shared_fcs\.0": "roi_heads.box_head.fc6",
    r"^roi_head\.bbox_head\.shared_fcs\.1": "roi_heads.box_head.fc7",
    r"^roi_head\.bbox_head\.fc_cls": "roi_heads.box_predictor.cls_score",
    r"^roi_head\.bbox_head\.fc_reg": "roi_heads.box_predictor.bbox_pred",
}


def import_without_compiled_part():
    """mmcv-lite has no compiled operators. NMS and RoIAlign, the two that are run, are torchvision's."""
    compiled = types.ModuleType("mmcv._ext")
    compiled.__spec__ = importlib.machinery.ModuleSpec("mmcv._ext", None)
    compiled.nms = lambda boxes, scores, iou_threshold, offset: torchvision.ops.nms(
        boxes, scores, iou_threshold
    )

    def missing(name):
        if name.startswith("__"):
            raise AttributeError(name)
        return mock.Mock(side_effect=NotImplementedError(name))

    compiled.__getattr__ = missing
    sys.modules["mmcv._ext"] = compiled
    from mmdet.utils import register_all_modules
    from mmengine.logging import MMLogger

    register_all_modules()
    MMLogger.get_instance("mmengine", log_level="ERROR")


def read_config(family):
    import mmdet
    from mmengine import Config

    return Config.fromfile(Path(mmdet.__file__).parent / f".mim/configs/{CONFIGS[family]}.py")


def build_like(detector):
    """The family's published model, newly initialised, with the sizes and the classes of `detector`."""
    from mmdet.registry import MODELS

    family, shape, classes = detector.spec.family, detector.spec.architecture, len(detector.classes)
    model = read_config(family).model
    # FCOS is published on Caffe's ResNet, and tgrd gives it torchvision's as it does the others.
    model.data_preprocessor = read_config("retinanet").model.data_preprocessor
    model.backbone.update(style="pytorch", init_cfg=None, depth=int(shape.backbone.removeprefix("resnet")))
    if model.backbone.depth < 50:
        model.neck.in_channels = [64, 128, 256, 512]
    model.neck.out_channels = shape.width
    widths = {"in_channels": shape.width, "feat_channels": shape.width}
    if family == "faster_rcnn":
        model.rpn_head.update(widths)
        model.roi_head.bbox_roi_extractor.out_channels = shape.width
        model.roi_head.bbox_roi_extractor.roi_layer.use_torchvision = True
        model.roi_head.bbox_head.update(
            in_channels=shape.width, fc_out_channels=shape.box_head_width, num_classes=classes
        )
        model.train_cfg.rpn.sampler.num = shape.rpn_samples
        model.train_cfg.rcnn.sampler.num = shape.roi_samples
        model.test_cfg.rcnn.score_thr = LEAST_SCORE
        model.test_cfg.rpn.update(nms_pre=shape.test_proposals, max_per_img=shape.test_proposals)
    else:
        model.bbox_head.update(widths, num_classes=classes)
    built = MODELS.build(model)
    built.init_weights()
    return built


def our_name(name, family):
    if tower := re.match(r"bbox_head\.(cls|reg)_convs\.(\d)\.(conv|gn)\.(\w+)", name):
        branch, layer, kind, tensor = tower.groups()
        place = f"{layer}.0" if family == "retinanet" else 3 * int(layer) + (kind == "gn")
        return f"{_BRANCHES[branch]}.conv.{place}.{tensor}"
    if family != "faster_rcnn" and (top := re.match(r"neck\.fpn_convs\.([34])\.conv\.(\w+)", name)):
        return f"backbone.fpn.extra_blocks.p{int(top[1]) + 3}.{top[2]}"
    for pattern, replacement in _NAMES.items():
        name = re.sub(pattern, replacement, name, count=1) if re.match(pattern, name) else name
    return name


def as_theirs(tensors, name, family):
    """MMDetection's tensor `name`, from tgrd's tensors. Its background is last, and has no box."""
    tensor = tensors[our_name(name, family)]
    if ".scales." in name:
        return tensor[int(name.split(".")[2])]
    if ".fc_cls." in name:
        return tensor.roll(-1, 0)
    return tensor[4:] if ".fc_reg." in name else tensor


def copy_weights(detector, model):
    ours, theirs = detector.state_dict(), model.state_dict()
    names = [name for name in theirs if not name.endswith("integral.project")]  # GFL's bins, a constant
    assert {our_name(name, detector.spec.family) for name in names} == set(ours), "the layers differ"
    model.load_state_dict(theirs | {name: as_theirs(ours, name, detector.spec.family) for name in names})


def _inputs(model, batch):
    """The batch through MMDetection's own normalising and padding, from BGR images as it reads them."""
    from mmdet.structures import DetDataSample
    from mmengine.structures import InstanceData

    images, samples = [], []
    for pixels, size, boxes, labels in zip(batch.pixels, batch.sizes, batch.boxes, batch.labels, strict=True):
        images.append(pixels[:, : size[0], : size[1]].flip(0))
        samples.append(DetDataSample(metainfo={"img_shape": size, "ori_shape": size, "scale_factor": (1, 1)}))
        samples[-1].gt_instances = InstanceData(bboxes=boxes[labels >= 0], labels=labels[labels >= 0])
    return model.data_preprocessor({"inputs": images, "data_samples": samples}, model.training)


def losses(model, batch):
    """Each term under tgrd's name. The gradient of their sum is left in the model."""
    model.train()
    model.zero_grad()
    total, terms = model.parse_losses(model(**_inputs(model, batch), mode="loss"))
    total.backward()
    return {ours: terms[theirs].item() for theirs, ours in _TERMS.items() if theirs in terms}


@torch.no_grad()
def predictions(model, batch):
    """The first image's boxes, as rows of label, score and box."""
    model.eval()
    found = model(**_inputs(model, batch), mode="predict")[0].pred_instances
    return torch.cat([found.labels[:, None], found.scores[:, None], found.bboxes], 1)
