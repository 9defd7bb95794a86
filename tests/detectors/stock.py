"""torchvision's own detector with the shape and the weights of one of ours."""

import copy
from functools import partial

import torch
from torch import nn
from torchvision.models import detection, get_model
from torchvision.models.detection import faster_rcnn, fcos, retinanet
from torchvision.models.detection.anchor_utils import AnchorGenerator
from torchvision.models.detection.backbone_utils import BackboneWithFPN
from torchvision.ops import FrozenBatchNorm2d, MultiScaleRoIAlign
from torchvision.ops.feature_pyramid_network import LastLevelP6P7

from tgrd.data.batch import NO_BOX


def stock_twin(detector):
    """It does not resize its input, so both see the same pixels."""
    shape, family, strides = detector.spec.architecture, detector.spec.family, list(detector.channels)
    width, classes, is_v2 = shape.width, len(detector.classes), shape.variant == "v2"
    norm = FrozenBatchNorm2d if shape.norm == "frozen" else nn.BatchNorm2d
    backbone = _backbone(detector, norm)
    if family == "fcos":
        anchors = AnchorGenerator(tuple((stride,) for stride in strides), ((1.0,),) * len(strides))
        head = fcos.FCOSHead(width, 1, classes, shape.head_depth)
        twin = detection.FCOS(backbone, classes, anchor_generator=anchors, head=head, score_thresh=0.05)
    elif family == "retinanet":
        anchors = _anchors(shape, strides, 4, (1, 2 ** (1 / 3), 2 ** (2 / 3)))
        per_cell = anchors.num_anchors_per_location()[0]
        head = retinanet.RetinaNetHead(width, per_cell, classes, partial(nn.GroupNorm, 32) if is_v2 else None)
        for branch in head.children():
            branch.conv = branch.conv[: shape.head_depth]
        head.regression_head._loss_type = "giou" if is_v2 else "l1"
        twin = detection.RetinaNet(
            backbone, classes, anchor_generator=anchors, head=head, detections_per_img=100
        )
    else:
        anchors, hidden = _anchors(shape, strides, 8, (1,)), shape.box_head_width
        twin = detection.FasterRCNN(
            backbone,
            rpn_anchor_generator=anchors,
            rpn_head=faster_rcnn.RPNHead(width, anchors.num_anchors_per_location()[0], 2 if is_v2 else 1),
            rpn_pre_nms_top_n_train=shape.train_proposals,
            rpn_post_nms_top_n_train=shape.train_proposals,
            rpn_pre_nms_top_n_test=shape.test_proposals,
            rpn_post_nms_top_n_test=shape.test_proposals,
            rpn_batch_size_per_image=shape.rpn_samples,
            box_roi_pool=MultiScaleRoIAlign([str(stride) for stride in strides if stride <= 32], 7, 2),
            box_head=faster_rcnn.FastRCNNConvFCHead((width, 7, 7), [width] * 4, [hidden], norm)
            if is_v2
            else faster_rcnn.TwoMLPHead(width * 49, hidden),
            box_predictor=faster_rcnn.FastRCNNPredictor(hidden, classes + 1),
            box_batch_size_per_image=shape.roi_samples,
        )
    twin.transform.resize = lambda image, target=None: (image, target)
    twin.load_state_dict(detector.state_dict())
    for name, parameter in twin.named_parameters():
        parameter.requires_grad_(detector.get_parameter(name).requires_grad)
    return twin.train(detector.training)


def stock_inputs(batch, family):
    """The images and the targets, as torchvision takes them."""
    images = [
        (pixels[:, :h, :w] / 255).contiguous()
        for pixels, (h, w) in zip(batch.pixels, batch.sizes, strict=True)
    ]
    targets = [
        {"boxes": boxes[labels != NO_BOX], "labels": labels[labels != NO_BOX] + (family == "faster_rcnn")}
        for boxes, labels in zip(batch.boxes, batch.labels, strict=True)
    ]
    return images, targets


def _anchors(shape, strides, size, scales):
    size, scales = shape.anchor_size or size, shape.anchor_scales or scales
    sizes = tuple(tuple(int(size * stride * scale) for scale in scales) for stride in strides)
    return AnchorGenerator(sizes, (shape.anchor_ratios,) * len(strides))


def _backbone(detector, norm):
    shape, strides = detector.spec.architecture, list(detector.channels)
    is_dense, is_v2 = detector.spec.family != "faster_rcnn", shape.variant == "v2"
    if shape.backbone == "small":
        body = copy.deepcopy(detector.backbone.body).to(memory_format=torch.contiguous_format)
    else:
        body = get_model(shape.backbone, norm_layer=norm)
    layers = {f"layer{stride.bit_length() - 2}": str(stride) for stride in strides if stride <= 32}
    channels = [block[0].in_channels for block in detector.backbone.fpn.inner_blocks]
    top = LastLevelP6P7(channels[-1] if is_v2 else shape.width, shape.width) if is_dense else None
    backbone = BackboneWithFPN(
        body, layers, channels, shape.width, top, norm if is_v2 and not is_dense else None
    )
    if strides[-1] == 32:
        backbone.fpn.extra_blocks = None
    return backbone
