"""The `mmdetection` variant, against figures that benchmarks/mmdetection.py recorded from MMDetection."""

import json
from dataclasses import replace
from unittest import mock

import numpy as np
import onnxruntime
import pytest
import torch
from torch.nn import functional

from tests.detectors import recorded
from tests.detectors.batches import FAMILIES, make_batch, small_detector
from tests.detectors.contract import total_loss
from tests.importing.cases import assert_same_detections, detections, lively_detector, photo
from tgrd.common.errors import UserError
from tgrd.config.training import Train
from tgrd.exporting.to_onnx import write_onnx
from tgrd.exporting.to_torchvision import write_torchvision
from tgrd.projects.render import load_preset
from tgrd.training.schedule import Schedule

RECORD = json.loads(recorded.RECORD.read_text(encoding="utf-8"))
every_family = pytest.mark.parametrize("family", FAMILIES)


@every_family
def test_losses_gradient_and_boxes_are_mmdetections(family):
    detector = recorded.fresh_detector(family, recorded.NARROW_CLASSES, **recorded.NARROW)
    batch, wanted = recorded.crowded_batch(recorded.NARROW_SIZE, recorded.NARROW_CLASSES), RECORD[family]
    recorded.draw_weights(detector)
    assert sum(tensor.requires_grad for tensor in detector.parameters()) == wanted["trained"]
    found = recorded.losses_and_gradient(detector, batch)
    # On another CPU, rounding may swap one of Faster R-CNN's thousand proposals.
    assert found == pytest.approx(wanted["losses"], rel=1e-3 if family == "faster_rcnn" else 5e-5)
    best = recorded.best_boxes(detector, batch, len(wanted["best"]))
    torch.testing.assert_close(best, torch.tensor(wanted["best"]), rtol=1e-4, atol=1e-4)


@every_family
def test_the_coco_presets_rates_are_mmdetections(family):
    preset = load_preset("coco")
    assert preset["model"]["variant"] == "mmdetection"
    schedule = Schedule(Train(**preset["train"]).resolved(family, {}), 12 * recorded.STEPS_PER_EPOCH)
    for step, rate in RECORD[family]["rates"].items():
        assert schedule.lr(int(step)) == pytest.approx(rate, rel=2.1e-3)  # its warm-up ends a step sooner


@every_family
def test_a_batch_of_mixed_sizes_takes_as_many_convolutions_as_one_image(family):
    detector, counts = small_detector(family, variant="mmdetection", norm="frozen"), []
    for sizes in ([(64, 96)], [(64, 96), (128, 40), (32, 32)]):
        with mock.patch.object(functional, "conv2d", wraps=functional.conv2d) as convolution:
            total_loss(detector, make_batch(sizes))
        counts.append(convolution.call_count)
    assert counts[0] == counts[1] > 10


@pytest.mark.parametrize("family", ["retinanet", "fcos", "gfl"])
def test_anchors_in_a_larger_images_padding_are_not_taught(family):
    """As with MMDetection's valid flags."""
    detector, alone = small_detector(family, variant="mmdetection", norm="frozen"), make_batch([(64, 96)], 0)
    padded = replace(alone, pixels=functional.pad(alone.pixels, (0, 96, 0, 64)))
    classifier = detector.head.classification_head.cls_logits
    torch.nn.init.zeros_(classifier.weight)  # every anchor then costs the same
    wanted, found = (total_loss(detector, batch).item() for batch in (alone, padded))
    assert found == pytest.approx(wanted, rel=1e-4) and wanted > 0


@pytest.mark.parametrize("family", ["retinanet", "fcos", "faster_rcnn"])  # GFL only loses layers
def test_onnx_gives_the_variants_boxes(family, tmp_path):
    shape = {"variant": "mmdetection", "strides": None, "anchor_scales": None, "test_proposals": 200}
    detector = lively_detector(family, **shape)
    write_onnx(detector, tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    for image in (photo(160, 96), photo(75, 160, seed=1)):  # neither is scaled, nor has the traced shape
        boxes, scores, labels = session.run(None, {"image": np.asarray(image)})
        names = [detector.classes[label] for label in labels]
        assert_same_detections(detections(detector, image), list(zip(names, scores, boxes, strict=True)))


def test_torchvision_cannot_build_the_variant(tmp_path):
    with pytest.raises(UserError, match=r"variant: mmdetection\. Use --format onnx"):
        write_torchvision(small_detector("retinanet", variant="mmdetection"), tmp_path / "model.pth")
    assert not any(tmp_path.iterdir())
