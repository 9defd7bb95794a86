"""Files that MMEngine saves, against the boxes that MMDetection itself found with the same weights."""

import json
import os
import sys

import numpy as np
import onnxruntime
import pytest
import torch

from tests.detectors.batches import make_batch
from tests.importing.mmdetection_files import CLASSES, image, recorded, rows_of, save, state_dict
from tgrd.cli import main
from tgrd.common.errors import UserError
from tgrd.config.society import Expert
from tgrd.detectors import model_file
from tgrd.detectors.families import family_class
from tgrd.detectors.parts.pickles import read_pickle
from tgrd.exporting.to_onnx import write_onnx
from tgrd.importing.any import load_any, load_teacher
from tgrd.importing.mmdetection.config_text import parse_config
from tgrd.training.members import load_member

FORMATS = {"retinanet": 3, "faster_rcnn": 3, "gfl": 3, "fcos": 4, "fcos_caffe": 4}
FORMATS |= {"retinanet_changed": 4, "faster_rcnn_changed": 4}
# Two recorded models in the words of earlier releases: config files under their paths, and version 1's keys.
BASES_FIRST = """/mnt/mmdetection/configs/_base_/models/faster_rcnn_r50_fpn.py
width = 64
model = dict(
    type='FasterRCNN', backbone=dict(type='ResNet', depth=50), neck=dict(type='FPN', out_channels=width, num_outs=5),
    rpn_head=dict(type='RPNHead', anchor_scales=[8], anchor_ratios=[0.5, 1.0, 2.0], target_stds=[1., 1., 1., 1.]),
    roi_head=dict(bbox_head=dict(type='SharedFCBBoxHead', num_classes=4, fc_out_channels=width, beta=1.0 / 9.0)))
test_cfg = dict(rpn=dict(nms_pre=100, max_num=100, nms_thr=0.7), rcnn=dict(nms=dict(type='nms', iou_thr=0.5)))
img_norm_cfg = dict(mean=[123.675, 116.28, 103.53], std=[58.395, 57.12, 57.375], to_rgb=True)
test_pipeline = [dict(type='MultiScaleFlipAug', img_scale=(160, 100), transforms=[dict(type='Normalize', **img_norm_cfg)])]
data = dict(test=dict(pipeline=test_pipeline))
/mnt/mmdetection/configs/faster_rcnn/faster_rcnn_r18_fpn.py
_base_ = ['../_base_/models/faster_rcnn_r50_fpn.py']
model = dict(backbone=dict(depth=18))
"""  # noqa: E501
FIRST_KEYS = """model = dict(
    type='FCOS', backbone=dict(type='ResNet', depth=18, style='caffe'),
    neck=dict(type='FPN', out_channels=64, start_level=1, num_outs=5, add_extra_convs=True,
              extra_convs_on_inputs=False, relu_before_extra_convs=True),
    bbox_head=dict(type='FCOSHead', num_classes=4, norm_on_bbox=True, centerness_on_reg=True))
test_cfg = dict(nms=dict(type='nms', iou_thr=0.6))
img_norm_cfg = dict(mean=[103.53, 116.28, 123.675], std=[1.0, 1.0, 1.0], to_rgb=False)
data = dict(test=dict(img_scale=(160, 100)))
device_ids = range(4)
"""


def assert_gives_mmdetections_boxes(model, case):
    wanted = torch.tensor(recorded(case)["best"])
    found = rows_of(model)[: len(wanted) + 2]
    torch.testing.assert_close(found[: len(wanted), 1], wanted[:, 1], rtol=0, atol=1e-4)
    assert (wanted[:, None] - found).abs().amax(2).amin(1).max() < 2e-3  # near-equal scores may swap


def changed(case, old, new):
    assert old in recorded(case)["config"]
    return recorded(case)["config"].replace(old, new, 1)


@pytest.mark.parametrize(("case", "format"), FORMATS.items())
def test_a_checkpoint_gives_mmdetections_boxes_also_as_a_model_file(case, format, tmp_path, capsys):
    model = load_teacher(save(tmp_path / "epoch_12.pth", case))
    assert model.classes == CLASSES and not capsys.readouterr().err
    model_file.save(model, tmp_path / "model.safetensors")
    assert_gives_mmdetections_boxes(model_file.load(tmp_path / "model.safetensors"), case)
    for stored in (model, family_class("joined").of([model], CLASSES)):
        header = model_file.header_of(stored)
        assert header["format"] == format and ("departures" in json.dumps(header)) == (format == 4)


@pytest.mark.parametrize(("case", "config"), [("faster_rcnn", BASES_FIRST), ("fcos", FIRST_KEYS)], ids="ab")
def test_the_model_zoos_oldest_files_are_read(case, config, tmp_path):
    weights = {
        f"module.{name}".replace(".conv_", ".fcos_"): value for name, value in state_dict(case).items()
    }
    meta = {"mmdet_version": "1.0.0+unknown", "config": config, "CLASSES": CLASSES}
    torch.save(
        {"meta": meta, "state_dict": weights}, tmp_path / "a.pth", _use_new_zipfile_serialization=False
    )
    assert_gives_mmdetections_boxes(load_teacher(tmp_path / "a.pth"), case)


def test_mmengines_log_is_read_from_torchs_old_format_without_mmengine(tmp_path, monkeypatch):
    content = torch.load(save(tmp_path / "a.pth", "gfl", weights={"a": torch.ones(1)}), weights_only=False)
    torch.save(content, tmp_path / "published.pth", _use_new_zipfile_serialization=False)
    for name in [name for name in sys.modules if name.startswith("mmengine")]:
        monkeypatch.setitem(sys.modules, name, None)
    read = read_pickle(tmp_path / "published.pth")
    assert read["message_hub"]["runtime_info"]["dataset_meta"] == {"classes": CLASSES}
    assert read["state_dict"] == {"a": 1}


def test_no_code_of_a_config_or_a_pickle_is_run(tmp_path):
    class Call:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    call = f"__import__('os').mkdir({str(tmp_path / 'ran')!r})"
    config = changed("gfl", "style='pytorch'", f"style={call}") + f"\n{call}\nname = {call}\n"
    with pytest.raises(UserError, match=r"model\.backbone\.style="):
        load_teacher(save(tmp_path / "a.pth", "gfl", config, {"a": torch.ones(1)}))
    torch.save({"meta": {"mmdet_version": Call()}}, tmp_path / "b.pth", _use_new_zipfile_serialization=False)
    with pytest.raises(UserError, match="could run code"):
        load_teacher(tmp_path / "b.pth")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("case", FORMATS)
def test_a_config_is_read_as_python_would_run_it(case):
    wanted = {}
    exec(recorded(case)["config"], {}, wanted)
    assert parse_config(recorded(case)["config"]) == json.loads(json.dumps(wanted))


@pytest.mark.parametrize(
    ("case", "old", "new", "named"),
    [
        ("faster_rcnn", "type='FasterRCNN'", "type='MaskRCNN'", "model.type='MaskRCNN'"),
        ("gfl", "type='ResNet'", "type='SwinTransformer'", "model.backbone.type='SwinTransformer'"),
        ("gfl", "depth=18", "depth=18,dcn=dict(type='DCN')", "model.backbone.dcn={'type': 'DCN'}"),
        ("gfl", "depth=18", "depth=18,conv_cfg=dict(type='ConvWS')", "model.backbone.conv_cfg="),
        ("gfl", "type='FPN'", "type='PAFPN'", "model.neck.type='PAFPN'"),
        ("gfl", "'on_output'", "'on_lateral'", "model.neck.add_extra_convs='on_lateral'"),
        ("gfl", "reg_max=16", "reg_max=7", "the tensor bbox_head.gfl_reg.weight of shape [68, 64, 3, 3]"),
        ("gfl", "stacked_convs=4", "stacked_convs=3", "the tensors 'bbox_head.cls_convs.3.conv.weight'"),
        ("gfl", "stacked_convs=4", "stacked_convs=5", "no weights for the layer"),
        ("gfl", "stacked_convs=4", "stacked_convs='x'", "a faulty value (head_depth"),
        ("retinanet", "'AnchorGenerator'", "'LegacyAnchorGenerator'", "type='LegacyAnchorGenerator'"),
        ("faster_rcnn", "output_size=7", "output_size=7,aligned=False", "roi_layer.aligned=False"),
        ("fcos", "conv_bias=True", "cls_predictor_cfg=dict(type='NormedConv2d')", "cls_predictor_cfg="),
        ("fcos", "dcn_on_last_conv=False", "dcn_on_last_conv=True", "dcn_on_last_conv=True"),
    ],
)
def test_what_cannot_be_rebuilt_is_refused_by_name(case, old, new, named, tmp_path):
    head = {name: value for name, value in state_dict(case).items() if "backbone" not in name}
    weights = None if "shape" in named or "no weights" in named else head
    with pytest.raises(UserError) as refusal:
        load_teacher(save(tmp_path / "a.pth", case, changed(case, old, new), weights))
    assert named in str(refusal.value) and "a.pth" in str(refusal.value)


def test_a_test_setting_that_is_not_followed_is_named(tmp_path, capsys):
    load_teacher(save(tmp_path / "a.pth", "gfl", changed("gfl", "type='nms'", "type='soft_nms'")))
    assert "model.test_cfg.nms.type='soft_nms', where tgrd uses 'nms'" in capsys.readouterr().err


def test_bare_weights_need_their_config_beside_them_and_names(tmp_path):
    torch.save(state_dict("retinanet"), path := tmp_path / "bare.pth")
    (tmp_path / "bare.py").write_text("_base_ = 'retinanet_r50_fpn_1x_coco.py'\nmodel = dict(neck=dict())")
    with pytest.raises(UserError, match=r"holds no whole config.*as .*bare\.py"):
        load_teacher(path)
    (tmp_path / "bare.py").write_text(recorded("retinanet")["config"])
    with pytest.raises(UserError, match="has 3 classes, but it names none"):
        load_teacher(path)
    assert_gives_mmdetections_boxes(load_teacher(path, names="abc"), "retinanet")


def test_an_experts_classes_score_as_they_did_among_all(tmp_path):
    path = save(tmp_path / "a.pth", "faster_rcnn_changed")
    wanted = torch.tensor(recorded("faster_rcnn_changed")["best"])
    label = wanted[0, 0]
    expert = load_member(Expert(family="import", weights=str(path), classes=1), [CLASSES[int(label)]])
    wanted = wanted[wanted[:, 0] == label]
    torch.testing.assert_close(rows_of(expert)[: len(wanted), 1:], wanted[:, 1:], rtol=1e-4, atol=2e-3)


def test_the_plain_fcos_trains_and_exports(tmp_path):
    config = changed("fcos", "norm_on_bbox=True", "norm_on_bbox=False").replace("on_reg=True", "on_reg=False")
    detector = load_any(save(tmp_path / "a.pth", "fcos", config))
    write_onnx(detector, tmp_path / "a.onnx")
    boxes = onnxruntime.InferenceSession(tmp_path / "a.onnx").run(None, {"image": np.asarray(image())})[0]
    np.testing.assert_allclose(boxes[:5], rows_of(detector)[:5, 2:], atol=2e-3)
    batch = make_batch([(64, 96)], 3)
    detector.train().loss(detector.features(batch), batch).terms["centreness"].backward()
    towers = (detector.head[f"{branch}_head"].conv[0].weight for branch in ("classification", "regression"))
    assert [bool(weight.grad.any()) for weight in towers] == [True, False]


def test_a_join_of_two_checkpoints_keeps_the_boxes_of_each(tmp_path):
    cases = {"gfl": "abc", "retinanet_changed": "def"}
    parts = [load_teacher(save(tmp_path / f"{case}.pth", case), names=names) for case, names in cases.items()]
    model_file.save(family_class("joined").of(parts, tuple("abcdef")), tmp_path / "joined.safetensors")
    found = rows_of(model_file.read(tmp_path / "joined.safetensors"), most=2000)
    for first, case in zip((0, 3), cases, strict=True):
        wanted = torch.tensor(recorded(case)["best"]) + torch.tensor([first, 0, 0, 0, 0, 0])
        assert (wanted[:, None] - found).abs().amax(2).amin(1).max() < 2e-3


def test_predict_writes_mmdetections_boxes(tmp_path):
    image().save(tmp_path / "a.png")
    path = save(tmp_path / "a.pth", "gfl")
    assert not main(["predict", str(path), str(tmp_path / "a.png"), "--out", str(tmp_path / "out")])
    best = json.loads((tmp_path / "out/results.json").read_text(encoding="utf-8"))[0]
    _, score, left, top, right, bottom = recorded("gfl")["best"][0]
    assert [best["score"], *best["bbox"]] == pytest.approx(
        [score, left, top, right - left, bottom - top], abs=0.01
    )
