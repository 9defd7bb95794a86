"""Each kind of model that Ultralytics writes, against its own `predict` on a photo that is not square."""

import json

import torch
from PIL import Image
from torch import nn

from tests.detectors.test_yolo import two_images
from tests.importing.cases import NAMES, assert_same_detections, detections, enliven, photo, run_without_tgrd
from tests.shared_data import shared
from tgrd.detectors import model_file
from tgrd.detectors.base import Detector
from tgrd.detectors.yolo.letterbox import letterbox, stretch
from tgrd.detectors.yolo.library import ultralytics
from tgrd.importing.any import load_any, load_teacher

PHOTO = photo(200, 120)  # it is scaled, and padded to 192 × 128
_STOCK = """
import json
from ultralytics import RTDETR, YOLO
from ultralytics.utils.ops import clip_boxes
report = []
for path, image in json.loads(sys.argv[1]):
    (result,) = (RTDETR if "rtdetr" in path else YOLO)(path).predict(image, conf=0.05, max_det=100)
    rows = result.boxes.data.clone()
    clip_boxes(rows[:, :4], result.orig_shape)  # RT-DETR's are left unclipped
    report.append([(result.names[int(c)], s, box) for *box, s, c in rows.tolist()])
print(json.dumps(report))
"""


def stock_detections(folder, pairs):
    return json.loads(run_without_tgrd(_STOCK, folder, json.dumps(pairs, default=str)).splitlines()[-1])


def stock_network(table, kind="DetectionModel", change=id):
    torch.manual_seed(0)
    network = getattr(ultralytics("nn.tasks"), kind)(f"{table}.yaml", nc=len(NAMES), verbose=False)
    network.names = dict(enumerate(NAMES))
    change(network)
    for norm in network.modules():
        if isinstance(norm, nn.BatchNorm2d):  # or an untrained deep network blows rounding errors up
            nn.init.constant_(norm.bias, 1)
    frame = stretch([PHOTO], 192, 32) if "rtdetr" in table else letterbox([PHOTO], (192, 192), 64)
    pixels = frame.batch.pixels / 255
    return enliven(network, lambda: network(pixels))


def fused(network, end2end=False):
    network.end2end = end2end
    return network.fuse(verbose=False)


def with_lively_queries(network):
    for name, parameter in network.named_parameters():
        if "score_head" in name:
            nn.init.normal_(parameter, std=0.1)
    return network


KINDS = {  # the network, whether it can be trained, and its model file's format
    "v9": (lambda: stock_network("yolov9t"), True, 2),
    "v10": (lambda: stock_network("yolov10n"), True, 2),
    "12-seg": (lambda: stock_network("yolo12n-seg", "SegmentationModel"), True, 3),
    "v5u-p6": (lambda: stock_network("yolov5n-p6"), True, 2),
    "v8-pose-fused": (lambda: fused(stock_network("yolov8n-pose", "PoseModel")), True, 3),
    "26-one-to-one": (lambda: fused(stock_network("yolo26n"), end2end=True), False, 2),
    "rtdetr": (
        lambda: with_lively_queries(stock_network("yolov8n-rtdetr", "RTDETRDetectionModel")),
        False,
        2,
    ),
}


def test_every_kind_predicts_as_stock_from_its_model_file_and_trains_if_it_can(tmp_path, capsys):
    PHOTO.save(tmp_path / "photo.png")
    for name, (make, *_) in KINDS.items():
        task = "segment" if "seg" in name else "pose" if "pose" in name else "detect"
        torch.save({"model": make(), "train_args": {"imgsz": 192, "task": task}}, tmp_path / f"{name}.pt")
    stock = stock_detections(tmp_path, [(f"{name}.pt", "photo.png") for name in KINDS])
    for (name, (_, is_trainable, format)), theirs in zip(KINDS.items(), stock, strict=True):
        print(name)  # shown if it fails
        model_file.save(load_teacher(tmp_path / f"{name}.pt"), tmp_path / "ours.safetensors")
        model = model_file.read(tmp_path / "ours.safetensors")
        assert (isinstance(model, Detector), model_file.header_of(model)["format"]) == (is_trainable, format)
        if is_trainable:
            student = load_any(tmp_path / "ours.safetensors")
            batch, trained = two_images(), [weight for weight in student.parameters() if weight.requires_grad]
            loss = sum(student.loss(student.features(batch), batch).terms.values())
            assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(loss, trained))
        assert_same_detections(detections(model, tmp_path / "photo.png"), theirs)
    notes = capsys.readouterr().err
    assert "also predicts masks" in notes and "also predicts keypoints" in notes


def test_published_checkpoints_predict_as_stock_on_real_photos(tmp_path):
    images, models = shared("coco_photos/valid/images"), shared("../models")
    oblong = next(path for path in sorted(images.iterdir()) if Image.open(path).size == (320, 213))
    pairs = [(models / f"{name}.pt", oblong) for name in ("yolov8n", "yolo11n-seg", "hogs", "yolo26n-custom")]
    for (path, image), theirs in zip(pairs, stock_detections(tmp_path, pairs), strict=True):
        assert_same_detections(detections(load_teacher(path), image), theirs, least=1)


def test_widths_come_from_the_weights(tmp_path):
    """Until 8.4 a layer as wide as the class count was not scaled, and the class branch once had no limit."""
    modules = ultralytics("nn.modules")

    def widen(network):
        for number, layer in enumerate((modules.Conv(3, 64, 3, 2), modules.Conv(64, 32, 3, 2))):
            layer.i, layer.f = number, -1
            network.model[number] = layer
        for branch in network.model[-1].cv3:
            branch[0], branch[1] = modules.Conv(branch[0].conv.in_channels, 120, 3), modules.Conv(120, 120, 3)
            branch[2] = nn.Conv2d(120, len(NAMES), 1)

    network, pixels = stock_network("yolov8n", change=widen), torch.rand(1, 3, 64, 64)
    torch.save({"model": network}, tmp_path / "wide.pt")
    model_file.save(
        load_any(tmp_path / "wide.pt").with_classes([*NAMES, "new"]), tmp_path / "ours.safetensors"
    )
    grown = model_file.load(tmp_path / "ours.safetensors")
    torch.testing.assert_close(grown.network(pixels)[0][:, :-1], network(pixels)[0])
    assert model_file.header_of(grown)["format"] == 2
