"""Classic YOLOv5 checkpoints. The made-up one is built of Ultralytics' blocks, which we did not write."""

import sys
from types import SimpleNamespace

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn
from torchvision.ops import batched_nms, box_convert, clip_boxes_to_image

from tests.importing.cases import NAMES, assert_same_detections, detections, enliven, photo
from tests.shared_data import shared
from tgrd.api import load
from tgrd.common.errors import UserError
from tgrd.detectors import model_file
from tgrd.detectors.yolo.letterbox import letterbox
from tgrd.detectors.yolo.library import ultralytics
from tgrd.exporting.to_onnx import write_onnx
from tgrd.importing.any import load_any, load_teacher

ANCHORS = torch.tensor([[[10.0, 13], [30, 16]], [[33, 60], [62, 45]]])  # in pixels, at strides 8 and 16
Model, Detect = (type(name, (nn.Module,), {"__module__": "models.yolo"}) for name in ("Model", "Detect"))


def classic_network():
    torch.manual_seed(0)
    blocks, head = ultralytics("nn.modules"), Detect()
    head.nc, head.stride = len(NAMES), torch.tensor([8.0, 16])
    head.m = nn.ModuleList(nn.Conv2d(width, 2 * (5 + len(NAMES)), 1) for width in (16, 32))
    head.register_buffer("anchors", ANCHORS / head.stride.view(2, 1, 1))
    layers = [
        (-1, blocks.Focus(3, 8, 3)),
        (-1, blocks.GhostConv(8, 16, 3, 2)),
        (-1, blocks.BottleneckCSP(16, 16, 2)),
        (-1, blocks.Conv(16, 16, 3, 2)),
        (-1, blocks.C3(16, 16, 12)),  # as deep as in YOLOv5x
        (-1, blocks.GhostBottleneck(16, 32, 3, 2)),
        (-1, blocks.SPP(32, 32)),
        (-1, blocks.SPPF(32, 32)),
        (-1, nn.Upsample(None, 2, "nearest")),
        ([-1, 4], blocks.Concat()),
        (-1, blocks.C3(48, 16, 1, False)),
        ([10, 7], head),
    ]
    network = Model()
    network.model, network.names, network.yaml = nn.Sequential(), list(NAMES), {}
    for source, layer in layers:
        layer.f = source
        network.model.append(layer)
    return network


@torch.no_grad()
def reference(network, image):
    """Every anchor decoded by the published formulas, then NMS."""
    *body, head = network.model
    x, maps, rows = letterbox([image], (128, 128), 32).batch.pixels / 255, [], []
    for layer in body:
        maps.append(x := layer(x if layer.f == -1 else [maps[source] for source in layer.f]))
    for convolution, source, stride, anchors in zip(head.m, head.f, head.stride, ANCHORS, strict=True):
        for output, anchor in zip(convolution(maps[source])[0].sigmoid().chunk(2), anchors, strict=True):
            down, across = torch.meshgrid(*map(torch.arange, output.shape[1:]), indexing="ij")
            centres = (output[:2] * 2 - 0.5 + torch.stack([across, down])) * stride
            sizes = (output[2:4] * 2) ** 2 * anchor.view(2, 1, 1)
            rows.append(torch.cat([centres, sizes, output[5:] * output[4]]).flatten(1).T)
    rows = torch.cat(rows)
    boxes, (scores, labels) = box_convert(rows[:, :4], "cxcywh", "xyxy"), rows[:, 4:].max(1)
    kept = batched_nms(boxes, scores, labels, 0.45)[:100]
    boxes = clip_boxes_to_image(boxes, image.size[::-1])
    return [(NAMES[labels[row]], scores[row].item(), boxes[row].tolist()) for row in kept]


@pytest.fixture
def write(tmp_path, monkeypatch):
    def write(network):
        with monkeypatch.context() as patch:  # the repository is there to save, and gone to load
            patch.setitem(sys.modules, "models", SimpleNamespace())
            patch.setitem(sys.modules, "models.yolo", SimpleNamespace(Model=Model, Detect=Detect))
            torch.save({"model": network, "opt": {"imgsz": 128, "data": tmp_path}}, tmp_path / "v5.pt")
        return tmp_path / "v5.pt"

    return write


def test_a_classic_checkpoint_teaches_from_its_model_file(write, tmp_path):
    network, image = classic_network(), photo(128, 96)
    enliven(network, lambda: reference(network, image))
    model_file.save(load_teacher(write(network)), tmp_path / "v5.safetensors")
    teacher = load_teacher(tmp_path / "v5.safetensors")
    assert (teacher.classes, model_file.header_of(teacher)["format"]) == (NAMES, 2)
    assert_same_detections(detections(teacher, image), reference(network, image))
    with pytest.raises(UserError, match=r"v5\.pt gives only boxes"):
        load_any(tmp_path / "v5.pt")


def test_a_classic_segmentation_model_keeps_its_masks(write, tmp_path):
    """Every anchor gets the same coefficients, so that the masks can be made without decoding any."""
    network, image, coefficients = classic_network(), photo(128, 96), torch.tensor([1.0, -1, 0.5, -0.5])
    head = network.model[-1]
    head.proto = ultralytics("nn.modules").Proto(16, 8, 4)
    head.proto.upsample = nn.Upsample(scale_factor=2)
    maps = []
    network.model[10].register_forward_hook(lambda layer, inputs, output: maps.append(head.proto(output)[0]))
    enliven(network, lambda: reference(network, image))
    network.model[10]._forward_hooks.clear()
    for narrow in head.m:
        rows = torch.cat([narrow.weight.data.view(2, 8, -1), torch.zeros(2, 4, narrow.in_channels)], 1)
        narrow.weight.data, narrow.out_channels = rows.view(24, -1, 1, 1), 24
        narrow.bias.data = torch.cat([narrow.bias.data.view(2, 8), coefficients.repeat(2, 1)], 1).flatten()
    model_file.save(load_teacher(write(network)), tmp_path / "v5.safetensors")
    model = load(tmp_path / "v5.safetensors", "cpu")
    assert model_file.header_of(model.teacher)["format"] == 3
    found = model.predict(image)
    write_onnx(load_teacher(tmp_path / "v5.safetensors"), tmp_path / "v5.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "v5.onnx")
    exported = session.run(["boxes", "masks"], {"image": np.asarray(image)})
    for boxes, masks in (
        ([detection.box for detection in found], [detection.mask for detection in found]),
        exported,
    ):
        boxes, weights = torch.tensor(np.array(boxes[:10])), coefficients.repeat(10, 1)
        theirs = ultralytics("utils.ops").process_mask(maps[0], weights, boxes, (96, 128), True)
        assert 0.1 < theirs.sum() / (boxes[:, 2:] - boxes[:, :2]).prod(1).sum() < 0.9
        assert (np.array(masks[:10]) != theirs.numpy()).sum() <= 10


def test_a_layer_that_is_not_read_is_named(write):
    network = classic_network()
    network.model[4] = ultralytics("nn.modules").C3TR(16, 16)
    with pytest.raises(UserError, match=r"v5\.pt has the layer 'C3TR'.*export it to ONNX"):
        load_teacher(write(network))


def test_a_published_checkpoint_predicts_as_its_own_library():
    teacher = load_teacher(shared("../models/yolov5n.pt"), image_size=(256, 256))
    # From the PyPI package yolov5 7.0.14: its letterbox, network and NMS.
    theirs = [("helmet", 0.727, [181.1, 9.4, 236.4, 69.3]), ("vest", 0.1841, [2.0, 78.2, 132.1, 212.0])]
    assert_same_detections(
        detections(teacher, shared("coco_photos/valid/images/000000388903.jpg")), theirs, least=1
    )
