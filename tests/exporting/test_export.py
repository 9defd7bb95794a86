"""Exported models, run in a process that cannot import tgrd. Ultralytics' are in test_import_yolo.py."""

import json

import pytest

from tests.detectors.batches import SMALL
from tests.importing.cases import (
    assert_same_detections,
    detections,
    lively_detector,
    photo,
    run_without_tgrd,
)
from tgrd.config.architecture import Architecture
from tgrd.exporting.checking import check_export, load_torchvision
from tgrd.exporting.to_onnx import write_onnx
from tgrd.exporting.to_torchvision import write_torchvision
from tgrd.importing.subset import keep_classes

STOCK = {key: getattr(Architecture(), key) for key in SMALL} | {"test_proposals": 50}
# Wide, tall and large; none is the shape that the graph was traced at.
IMAGES = [photo(160, 96), photo(75, 160, seed=1), photo(500, 333, seed=2)]

_ONNX = """
import cv2, json, numpy as np, onnxruntime
from PIL import Image
options = onnxruntime.SessionOptions()
options.intra_op_num_threads = 1
session = onnxruntime.InferenceSession("model.onnx", options)
about = session.get_modelmeta().custom_metadata_map
classes, (shorter, longer) = json.loads(about["classes"]), json.loads(about["image_size"])
for path in sys.argv[1:]:
    image = Image.open(path)
    scale = min(shorter / min(image.size), longer / max(image.size))
    size = [round(side * scale) for side in image.size]
    smoothed = json.loads(about["smoothed"])
    pixels = np.asarray(image.resize(size, Image.BILINEAR) if smoothed else image)
    pixels = cv2.resize(pixels, size)
    boxes, scores, labels = session.run(None, {"image": pixels})
    boxes = boxes * np.tile(np.divide(image.size, size), 2)
    print(json.dumps(list(zip([classes[label] for label in labels], scores.tolist(), boxes.tolist()))))
"""
_TORCHVISION = """
import json, torch, torchvision
from PIL import Image
recipe = json.load(open("model.pth.json", encoding="utf-8"))
model = torchvision.models.get_model(recipe["builder"], **recipe["arguments"]).eval()
model.load_state_dict(torch.load("model.pth"))
with torch.no_grad():
    (found,) = model([torchvision.transforms.functional.to_tensor(Image.open("0.png"))])
names = [recipe["labels"][label] for label in found["labels"]]
print(json.dumps(list(zip(names, found["scores"].tolist(), found["boxes"].tolist()))))
"""


def run_onnx(detector, folder, images=IMAGES):
    write_onnx(detector, folder / "model.onnx")
    for index, image in enumerate(images):
        image.save(folder / f"{index}.png")
    lines = run_without_tgrd(_ONNX, folder, *(f"{index}.png" for index in range(len(images)))).splitlines()
    return [json.loads(line) for line in lines]


def check_onnx(detector, folder):
    for image, theirs in zip(IMAGES, run_onnx(detector, folder), strict=True):
        assert_same_detections(detections(detector, image), theirs)


def check_torchvision(detector, folder):
    write_torchvision(detector, folder / "model.pth")
    IMAGES[0].save(folder / "0.png")
    assert_same_detections(
        detections(detector, IMAGES[0]), json.loads(run_without_tgrd(_TORCHVISION, folder))
    )
    said, _ = check_export(load_torchvision(folder / "model.pth"), detector, [folder / "0.png"])
    assert said.startswith("model.pth was run in torchvision. On 1 image, it gives the same")


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("retinanet", {"strides": None, "anchor_scales": None}),
        ("fcos", {"strides": None}),
        ("gfl", {}),
        ("faster_rcnn", {"strides": None, "test_proposals": 200, "image_size": (333, 500)}),
        ("yolo", {"backbone": "yolo11n"}),
    ],
)
def test_onnx_gives_our_final_boxes_at_any_image_shape(family, settings, tmp_path):
    check_onnx(lively_detector(family, **settings), tmp_path)


def test_onnx_keeps_dropped_classes_in_the_background(tmp_path):
    check_onnx(keep_classes(lively_detector("faster_rcnn"), ["blé", "red"]), tmp_path)


def test_onnx_can_find_nothing(tmp_path):
    detector = lively_detector("faster_rcnn")
    detector.roi_heads["box_predictor"].cls_score.bias.data[0] = 100
    assert run_onnx(detector, tmp_path) == [[], [], []]


def test_a_stock_builder_runs_our_state_dict_even_with_another_eps(tmp_path):
    check_torchvision(lively_detector("faster_rcnn", **STOCK, variant="v2", norm_eps=0.01), tmp_path)
