import pytest
import torch

from tests.detectors.batches import make_batch, small_detector
from tests.detectors.waits import Waits, waits_of_a_step
from tgrd.detectors.faster_rcnn import proposals


def test_the_counter_sees_each_kind_of_wait():
    values = torch.arange(4.0)
    with Waits() as waits:
        (values + 1).clamp(min=0)[torch.arange(2)]
        assert not waits.counts
        values[values > 1], values.sum().item(), values.nonzero(), torch.tensor([1], device=values.device)
    assert waits.counts.total() == 4


@pytest.mark.parametrize(("family", "most"), [("retinanet", 2), ("fcos", 2), ("gfl", 2), ("faster_rcnn", 18)])
def test_waits_for_the_device_do_not_grow_with_the_levels(family, most):
    small = {"side": 160, "train_proposals": 64}
    few, many = (waits_of_a_step(family, True, strides=own, **small) for own in [(4, 8), (4, 8, 16, 32, 64)])
    assert few == many and many.total() <= most


@pytest.mark.parametrize(("family", "most"), [("retinanet", 2), ("fcos", 2), ("gfl", 2), ("faster_rcnn", 18)])
def test_mmdetections_variant_waits_no_more_with_several_padded_sizes(family, most):
    shape = {"variant": "mmdetection", "norm": "frozen", "train_proposals": 64}
    assert waits_of_a_step(family, side=96, shrink=2, **shape).total() <= most


def test_a_yolo_does_not_wait_for_each_level():
    assert waits_of_a_step("yolo", True, side=64).total() <= 4


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_only_a_cpu_runs_the_proposals_nms_level_by_level(device, monkeypatch):
    calls = []

    def nms(boxes, *_):
        calls.append(None)
        return torch.arange(len(boxes), device=boxes.device)

    monkeypatch.setattr(proposals, "nms", nms)
    detector = small_detector("faster_rcnn", strides=None, test_proposals=1000).to(device)
    batch = make_batch().to(device)
    detector.propose(detector.features(batch), batch)
    assert len(calls) == len(batch) * (5 if device == "cpu" else 1)


def test_one_nms_for_an_image_keeps_the_same_proposals(monkeypatch):
    detector, batch = small_detector("faster_rcnn", strides=None, test_proposals=1000), make_batch()
    features = detector.features(batch)
    by_level = detector.propose(features, batch)
    monkeypatch.setattr(proposals, "_MAX_JOINT_NMS", 10**6)
    torch.testing.assert_close(vars(detector.propose(features, batch)), vars(by_level))
