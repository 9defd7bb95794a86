"""From an MMDetection config of version 2 or 3 to the design of one of tgrd's detectors.

Only what decides a model's predictions is read. Further training uses tgrd's own losses for the family.
"""

from dataclasses import dataclass
from typing import Any

from tgrd.config.architecture import Architecture, Family
from tgrd.detectors.base import Departures
from tgrd.detectors.dense import LEVEL_CANDIDATES
from tgrd.detectors.faster_rcnn import proposals, roi_align
from tgrd.detectors.faster_rcnn.detector import DELTA_WEIGHTS
from tgrd.detectors.parts.backbones import IMAGENET_MEAN, IMAGENET_STD, RESNETS, group_norm
from tgrd.importing.mmdetection.settings import Settings, Unsupported

FAMILIES: dict[str, Family] = {
    "RetinaNet": "retinanet",
    "FCOS": "fcos",
    "FasterRCNN": "faster_rcnn",
    "GFL": "gfl",
}
_HEADS = {"retinanet": "RetinaHead", "fcos": "FCOSHead", "faster_rcnn": "RPNHead", "gfl": "GFLHead"}
# What each family has in tgrd's `mmdetection` variant, in the terms of `Departures`.
_OWN = {
    "retinanet": {"top": "c5", "top_relu": False, "nms_iou": 0.5},
    "fcos": {"top": "p5", "top_relu": True, "nms_iou": 0.6},
    "faster_rcnn": {"top": "pool", "top_relu": False, "nms_iou": 0.5},
    "gfl": {"top": "p5", "top_relu": False, "nms_iou": 0.6},
}
_FROZEN_STRIDES = {-1: 0, 0: 2, 1: 4, 2: 8, 3: 16, 4: 32}  # by `frozen_stages`
_IMAGE_SIZE = (800, 1333)


@dataclass(frozen=True)
class Design:
    family: Family
    architecture: Architecture
    departures: Departures | None
    image_size: tuple[int, int]
    is_bgr: bool  # whether the first convolution takes blue first
    delta_factors: dict[str, list[float]]  # by tgrd's layer: what turns its four outputs into tgrd's encoding
    differences: list[str]  # the settings that tgrd does not follow


def read_design(values: dict[str, Any]) -> Design:
    """Raise `Unsupported` for a setting that changes what the network computes in a way that tgrd lacks."""
    config = Settings(values)
    model = config.part("model")
    family = FAMILIES[model.choice("type", *FAMILIES)]
    shape: dict[str, Any] = {"variant": "mmdetection"}
    found: dict[str, Any] = {}  # the fields of `Departures`
    _read_backbone(model.part("backbone"), shape, found)
    _read_neck(model, shape, found)

    head = model.part("rpn_head" if family == "faster_rcnn" else "bbox_head")
    head.require(type=_HEADS[family], feat_channels=shape["width"], conv_cfg=None, cls_predictor_cfg=None)
    head.part("loss_cls").require(use_sigmoid=True)
    tests = (model if "test_cfg" in model else config).part("test_cfg")
    if family == "faster_rcnn":
        factors = _read_second_stage(model, tests.part("rpn"), shape)
        factors["rpn.head.bbox_pred"], tests = _read_anchors(head, shape), tests.part("rcnn")
    else:
        factors = _read_dense_head(head, family, shape, found)
        tests.prefer(nms_pre=LEVEL_CANDIDATES, min_bbox_size=0)
    nms = tests.part("nms")
    nms.prefer(type="nms", class_agnostic=False)
    found["nms_iou"] = nms.get("iou_threshold", nms.get("iou_thr"))

    pipeline = _test_pipeline(config)
    is_bgr = _read_colours(config, pipeline, found)
    departures = Departures(**{key: value for key, value in found.items() if value != _OWN[family].get(key)})
    return Design(
        family,
        Architecture(**shape),
        None if departures == Departures() else departures,
        _image_size(pipeline),
        is_bgr,
        factors,
        config.differences,
    )


def _read_backbone(backbone: Settings, shape: dict[str, Any], found: dict[str, Any]) -> None:
    name = f"{backbone.choice('type', 'ResNet', 'ResNeXt').lower()}{backbone.get('depth')}"
    if backbone.get("type") == "ResNeXt":
        name += f"_{backbone.get('groups', 1)}x{backbone.get('base_width', 4)}d"
    if name not in RESNETS:
        raise Unsupported(f"the backbone {name!r}")
    backbone.require(num_stages=4, strides=[1, 2, 2, 2], dilations=[1, 1, 1, 1], deep_stem=False)
    backbone.require(avg_down=False, dcn=None, plugins=None, conv_cfg=None)
    norm = backbone.part("norm_cfg")
    norm.choice("type", "BN", "BN2d", "SyncBN", "MMSyncBN")
    shape["backbone"], shape["norm_eps"] = name, norm.get("eps", 1e-5)
    shape["norm"] = "frozen" if backbone.get("norm_eval", True) else "batch"
    shape["frozen_stride"] = _FROZEN_STRIDES[backbone.choice("frozen_stages", *_FROZEN_STRIDES)]
    has_bottlenecks = backbone.get("depth") >= 50
    found["caffe_strides"] = backbone.choice("style", "pytorch", "caffe") == "caffe" and has_bottlenecks


def _read_neck(model: Settings, shape: dict[str, Any], found: dict[str, Any]) -> None:
    if "neck" not in model:
        raise Unsupported("no FPN")
    neck = model.part("neck")
    neck.require(type="FPN", conv_cfg=None, norm_cfg=None, act_cfg=None)
    neck.part("upsample_cfg").require(mode="nearest")
    stages = model.part("backbone").choice("out_indices", [0, 1, 2, 3], [1, 2, 3], [2, 3], [3])
    neck.choice("end_level", -1, len(stages) - 1)
    first = stages[neck.choice("start_level", *range(len(stages)))]
    count = neck.choice("num_outs", *range(6 - first, 3 - first, -1))  # the last stride is 128, 64 or 32
    shape["width"] = neck.get("out_channels")
    shape["strides"] = [4 << level for level in range(first, first + count)]
    source = neck.choice("add_extra_convs", False, True, "on_input", "on_output")
    if source is True:  # as it was written before version 2.1
        source = "on_input" if neck.get("extra_convs_on_inputs", True) else "on_output"
    found["top"] = {False: "pool", "on_input": "c5", "on_output": "p5"}[source]
    found["top_relu"] = neck.get("relu_before_extra_convs", False)


def _read_dense_head(
    head: Settings, family: Family, shape: dict[str, Any], found: dict[str, Any]
) -> dict[str, list[float]]:
    shape["head_depth"] = head.get("stacked_convs", 4)
    if family == "retinanet":
        head.require(norm_cfg=None)
        return {"head.regression_head.bbox_reg": _read_anchors(head, shape)}
    norm = head.part("norm_cfg")
    norm.require(type="GN", eps=1e-5)
    if norm.get("num_groups", 32) != group_norm(shape["width"]).num_groups:
        raise Unsupported(f"{norm.get('num_groups', 32)!r} groups in a norm of {shape['width']} channels")
    head.part("bbox_coder").require(type="DistancePointBBoxCoder")
    head.part("bbox_coder").prefer(clip_border=True)
    if family == "gfl":
        anchors = head.part("anchor_generator")
        anchors.require(type="AnchorGenerator", strides=shape["strides"], center_offset=0, centers=None)
        shape["anchor_size"], shape["bins"] = anchors.get("octave_base_scale"), head.get("reg_max", 16) + 1
    else:
        head.require(strides=shape["strides"], dcn_on_last_conv=False)
        found["log_distances"] = not head.get("norm_on_bbox", False)
        found["centreness_from_classes"] = not head.get("centerness_on_reg", False)
    return {}


def _read_anchors(head: Settings, shape: dict[str, Any]) -> list[float]:
    """Read RetinaNet's or an RPN's anchors, and return the factors of its deltas.

    Before version 2.0 these settings lay in the head itself, some with `anchor_` before their names.
    """
    anchors, prefix = (head.part("anchor_generator"), "") if "anchor_generator" in head else (head, "anchor_")
    if not prefix:
        anchors.require(type="AnchorGenerator", center_offset=0, centers=None, scale_major=True)
    anchors.require(**{f"{prefix}strides": shape["strides"], f"{prefix}base_sizes": shape["strides"]})
    if scales := anchors.get(f"{prefix}scales"):
        size, scales = scales[0], [scale / scales[0] for scale in scales]
    else:
        size = anchors.get("octave_base_scale", 4)
        count = anchors.choice("scales_per_octave", 3, *range(1, 9))
        scales = [2 ** (step / count) for step in range(count)]
    shape["anchor_size"], shape["anchor_scales"] = size, scales
    shape["anchor_ratios"] = anchors.get(f"{prefix}ratios", (0.5, 1, 2))
    return _deviations(head, [1, 1, 1, 1])


def _deviations(head: Settings, default: list[float]) -> list[float]:
    """Return what MMDetection multiplies a head's four deltas by."""
    coder = head
    if "bbox_coder" in head:
        coder, default = head.part("bbox_coder"), [1, 1, 1, 1]
        coder.require(type="DeltaXYWHBBoxCoder", add_ctr_clamp=False)
        coder.prefer(clip_border=True)
    coder.require(target_means=[0, 0, 0, 0])
    x, y, width, height = map(float, coder.get("target_stds", default))
    return [x, y, width, height]


def _read_second_stage(model: Settings, tests: Settings, shape: dict[str, Any]) -> dict[str, list[float]]:
    model.part("rpn_head").require(num_convs=1)
    stage = model
    if "roi_head" in model:
        stage = model.part("roi_head")
        stage.require(type="StandardRoIHead")
    stage.require(shared_head=None, mask_head=None)
    extractor, strides = stage.part("bbox_roi_extractor"), shape["strides"]
    extractor.require(
        type="SingleRoIExtractor", featmap_strides=[stride for stride in strides if stride <= 32]
    )
    if (finest := extractor.get("finest_scale", 56)) != roi_align.SIDE_IN_STRIDES * strides[0]:
        raise Unsupported(f"{extractor.place}finest_scale={finest!r} at a first stride of {strides[0]}")
    layer = extractor.part("roi_layer")
    layer.require(type="RoIAlign", output_size=roi_align.BINS, aligned=True, pool_mode="avg")
    layer.prefer(sampling_ratio=0, sample_num=0)

    head = stage.part("bbox_head")
    head.choice("type", "Shared2FCBBoxHead", "SharedFCBBoxHead", "ConvFCBBoxHead")
    head.require(with_avg_pool=False)
    head.part("loss_cls").require(type="CrossEntropyLoss", use_sigmoid=False)
    for predictor in ("cls_predictor_cfg", "reg_predictor_cfg"):
        head.part(predictor).require(type="Linear")
    shape["box_head_width"] = head.get("fc_out_channels", 1024)
    shape["test_proposals"] = count = tests.get("max_per_img", tests.get("max_num", 1000))
    tests.prefer(nms_pre=count, min_bbox_size=0, nms_thr=proposals.NMS_IOU)
    tests.part("nms").prefer(type="nms", iou_threshold=proposals.NMS_IOU)
    deviations = _deviations(head, [0.1, 0.1, 0.2, 0.2])
    factors = [deviation * DELTA_WEIGHTS[side // 2] for side, deviation in enumerate(deviations)]
    return {"roi_heads.box_predictor.bbox_pred": factors}


def _test_pipeline(config: Settings) -> list[Settings]:
    """Return the steps that prepare a test image."""
    places = config.part("test_dataloader"), config.part("val_dataloader"), config.part("data").part("test")
    loose = Settings({"test_pipeline": config.get("test_pipeline")}, "", config.differences)
    return list(next((place for place in places if place.values), loose).steps())


def _read_colours(config: Settings, pipeline: list[Settings], found: dict[str, Any]) -> bool:
    """Read the mean and the deviation of the pixels, and return whether the network takes blue first."""
    norm = config.part("model").part("data_preprocessor")
    if "mean" not in norm:
        steps = (step for step in pipeline if step.get("type") == "Normalize")
        norm = next(steps, config.part("img_norm_cfg") if "img_norm_cfg" in config else norm)
    if not norm.values:
        raise Unsupported("a config with neither `model.data_preprocessor` nor `img_norm_cfg`")
    norm.prefer(pad_value=0, pad_size_divisor=32)
    is_preprocessor = norm.place.startswith("model.")
    swaps = norm.get("bgr_to_rgb") or norm.get("rgb_to_bgr") if is_preprocessor else norm.get("to_rgb", True)
    is_bgr = bool(swaps) == any(step.get("channel_order") == "rgb" for step in pipeline)
    for key, absent, usual in (("mean", 0, IMAGENET_MEAN), ("std", 1, IMAGENET_STD)):
        levels = norm.get(key, [absent] * 3)
        shares = tuple(round(level / 255, 12) for level in (levels[::-1] if is_bgr else levels))
        found[key] = None if shares == usual else shares
    return is_bgr


def _image_size(pipeline: list[Settings]) -> tuple[int, int]:
    for step in pipeline:
        step.prefer(keep_ratio=True)
    for step in pipeline:
        match step.get("scale", step.get("img_scale")):
            case [int(first), int(second)] | [[int(first), int(second)], *_] if min(first, second) > 0:
                return min(first, second), max(first, second)
    return _IMAGE_SIZE
