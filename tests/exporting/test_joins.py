"""A join as one ONNX graph gives each of its models' own boxes."""

import json

import cv2
import numpy as np
import pytest
import torch

from tests.exporting.test_foreign import joined
from tests.importing.cases import assert_same_detections, detections, lively_detector, photo
from tests.shared_data import shared
from tgrd.data.images import open_rgb
from tgrd.detectors.teachers.onnx_graph import open_session
from tgrd.exporting.foreign.pixels import resized
from tgrd.exporting.to_onnx import write_onnx
from tgrd.importing.any import load_teacher


@pytest.mark.parametrize("seed", range(8))
def test_the_graph_scales_to_the_grey_level_as_opencv_does(seed):
    random = np.random.default_rng(seed)
    height, width, *size = random.integers(1, 200, 4).tolist()
    pixels = random.integers(0, 256, (height, width, 3), np.uint8)
    ours = resized(torch.tensor(pixels).permute(2, 0, 1)[None].float(), torch.tensor(size))
    exact = cv2.resize(pixels, size[::-1])
    most = 0 if "SSE" in cv2.getCPUFeaturesLine() else 1  # its code for ARM rounds in another way
    assert np.abs(ours[0].permute(1, 2, 0).numpy() - exact).max() <= most


def assert_each_model_keeps_its_boxes(models, images, folder, least):
    whole = joined(*models)
    write_onnx(whole, folder / "joined.onnx", max_detections=1000)
    session = open_session((folder / "joined.onnx").read_bytes(), "the export")
    assert json.loads(session.get_modelmeta().custom_metadata_map["scales_itself"])
    counts = []
    for image in images:
        boxes, scores, labels = session.run(["boxes", "scores", "labels"], {"image": np.asarray(image)})
        names = [whole.classes[label].split(" ", 1) for label in labels]
        for number, model in enumerate(models):
            rows = zip(names, scores, boxes, strict=True)
            own = [(name, score, box) for (owner, name), score, box in rows if owner == str(number)]
            assert_same_detections(detections(model, image, 1000), own, least)
        counts.append(len(boxes))
    assert max(counts) > 100


def test_yolos_of_unequal_sizes_with_many_boxes(tmp_path):
    models = [lively_detector("yolo", (side, side), backbone="yolov8n") for side in (160, 96)]
    assert_each_model_keeps_its_boxes(models, [photo(131, 77), photo(200, 333)], tmp_path, least=10)


def test_published_yolos_of_unequal_sizes_on_photos(tmp_path):
    models = [load_teacher(shared(f"../models/{name}.pt")) for name in ("yolov8n-obb", "yolov8n")]
    files = [
        shared("dota8/images/train/P0861__1024__0___1648.jpg"),
        *sorted(shared("coco_masks/images").iterdir()),
    ]
    assert_each_model_keeps_its_boxes(models, map(open_rgb, files[:3]), tmp_path, least=0)
