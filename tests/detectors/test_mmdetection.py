"""The `mmdetection` variant, against figures that benchmarks/mmdetection.py recorded from MMDetection."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import onnxruntime
import pytest
import torch
from torch.nn import functional

from tests.detectors import recorded
from tests.detectors.batches import FAMILIES, make_batch, small_detector
from tests.detectors.contract import ignoring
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
    assert sum(one.requires_grad for one in detector.parameters()) == wanted["trained"]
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


@cache
def lively(family, variant="mmdetection"):
    shape = {"variant": variant, "norm": "frozen", "strides": None, "anchor_scales": None}
    return recorded.draw_weights(small_detector(family, **shape))


def padded(batch, right, bottom):
    return replace(batch, pixels=functional.pad(batch.pixels, (0, right, 0, bottom)))


def near_the_edge(size, seed):
    """One image, with an ignored region and a box that reaches its lower right corner."""
    batch = ignoring(make_batch([size], 3, seed=seed), 1, (0, 0, 20, 20))
    batch.boxes[0, 0, 2:] = torch.tensor(size[::-1])
    return batch


@every_family
@pytest.mark.parametrize(("size", "padding"), [((96, 160), (64, 0)), ((50, 90), (32, 160))])
def test_an_images_loss_does_not_depend_on_its_batchs_padding(family, size, padding):
    alone = near_the_edge(size, seed=size[0])
    wanted, found = (
        recorded.losses_and_gradient(lively(family), batch) for batch in (alone, padded(alone, *padding))
    )
    assert found == pytest.approx(wanted, rel=1e-5)


@every_family
def test_padding_does_change_the_loss_of_torchvisions_variant(family):
    alone = near_the_edge((96, 160), seed=96)
    wanted, found = (
        recorded.losses_and_gradient(lively(family, "v1"), batch) for batch in (alone, padded(alone, 64, 0))
    )
    assert found != pytest.approx(wanted, rel=1e-3)


@every_family
def test_each_image_of_a_mixed_batch_gets_the_boxes_that_it_gets_alone(family):
    detector, sizes = lively(family).eval(), [(64, 96), (128, 40), (60, 70)]
    batch = make_batch(sizes)
    for seed, found in enumerate(detector.predict(detector.features(batch), batch, 0.0, 5)):
        alone = make_batch([sizes[seed]], seed=seed)
        (wanted,) = detector.predict(detector.features(alone), alone, 0.0, 5)
        assert len(wanted.boxes) == 5
        torch.testing.assert_close(vars(found), vars(wanted), rtol=1e-4, atol=1e-3)


def test_batch_norm_that_trains_still_sees_the_whole_batch_once():
    detector = small_detector("gfl", variant="mmdetection")
    detector.features(make_batch([(64, 96), (32, 32)]))
    assert detector.backbone.body.stem[1].num_batches_tracked == 1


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
