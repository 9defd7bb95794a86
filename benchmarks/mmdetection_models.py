"""MMDetection's detectors, built from its own configs, and their weights under tgrd's names."""

import importlib.machinery
import sys
import types
from pathlib import Path
from unittest import mock

import torch
import torchvision

from tests.detectors.recorded import LEAST_SCORE
from tgrd.importing.mmdetection.weights import UNUSED, our_name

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


def configs_folder():
    import mmdet

    return Path(mmdet.__file__).parent / ".mim/configs"


def read_config(name):
    """The config of a family, or one by its path among MMDetection's own."""
    from mmengine import Config

    return Config.fromfile(configs_folder() / f"{CONFIGS.get(name, name)}.py")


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


def as_theirs(tensors, name, detector):
    """MMDetection's tensor `name`, from tgrd's tensors. Its background is last, and has no box."""
    tensor = tensors[our_name(name, detector)]
    if ".scales." in name:
        return tensor[int(name.split(".")[2])]
    if ".fc_cls." in name:
        return tensor.roll(-1, 0)
    return tensor[4:] if ".fc_reg." in name else tensor


def copy_weights(detector, model):
    ours, theirs = detector.state_dict(), model.state_dict()
    names = [name for name in theirs if not UNUSED.fullmatch(name)]
    assert {our_name(name, detector) for name in names} == set(ours), "the layers differ"
    model.load_state_dict(theirs | {name: as_theirs(ours, name, detector) for name in names})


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
