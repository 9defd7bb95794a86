import pytest
import torch
import torch.fx.experimental._config as symbolic

from tests.detectors.batches import CLASSES, make_batch, small_detector
from tests.detectors.contract import UNEQUAL, DetectorContract, ignoring, total_loss
from tgrd.detectors.faster_rcnn import proposals
from tgrd.detectors.parts import matching


class PyramidContract(DetectorContract):
    family: str
    variant = "v1"

    def make(self, classes=CLASSES):
        return small_detector(self.family, classes, variant=self.variant)

    def test_growing_leaves_decoded_boxes_unchanged(self):
        detector, batch = self.varied(), make_batch(UNEQUAL)
        grown = detector.with_classes((*CLASSES, "new"))
        old, new = (model.decode(model.features(batch), batch)[0] for model in (detector, grown))
        torch.testing.assert_close(new[:, :, :3] if new.dim() == 4 else new, old)

    def test_a_batch_matched_image_by_image_has_the_same_loss(self, monkeypatch):
        detector, batch = self.make(), ignoring(make_batch(UNEQUAL, (3, 1)), 1, (0, 0, 30, 40))
        whole = total_loss(detector, batch)
        monkeypatch.setattr(matching, "_MAX_PAIRS", 1)
        assert total_loss(detector, batch) == whole

    def test_training_after_inference_mode(self):
        detector, batch = self.make(), make_batch([(32, 160)] * 2)
        with torch.inference_mode():
            detector.predict(detector.features(batch), batch)
        total_loss(detector, batch).backward()
        assert next(detector.parameters()).grad.any()

    @pytest.mark.parametrize("side", [64, 288])
    @symbolic.patch(meta_nonzero_assume_all_nonzero=True)
    def test_a_step_makes_no_tensor_on_another_device(self, side, monkeypatch):
        meta = torch.device("meta")
        # The sizes from nonzero, NMS and pooling depend on values, which a meta tensor does not have.
        monkeypatch.setattr(proposals, "nms", lambda boxes, *_: torch.arange(len(boxes), device=boxes.device))
        monkeypatch.setattr(torch.Tensor, "tolist", lambda ends: list(range(1, 1 + len(ends))))
        detector = self.make().to(meta).with_classes(("new", *CLASSES))
        batch = ignoring(make_batch([(side, side), (40, 50)]), 0).to(meta)
        features = detector.features(batch)
        logits = detector.class_logits(features, batch, detector.propose(features, batch))
        (sum(detector.loss(features, batch).terms.values()) + logits.values.sum()).backward()
        assert {parameter.grad.device for parameter in detector.parameters()} == {meta}


class DenseContract(PyramidContract):
    def test_an_ignored_region_spares_only_its_class(self):
        detector = self.make()
        total_loss(detector, ignoring(make_batch(counts=0), 1)).backward()
        gradient = detector.head.classification_head.cls_logits.bias.grad.view(-1, 3)
        assert (gradient[:, 1] == 0).all() and (gradient[:, [0, 2]] > 0).all()

    def test_new_classes_start_at_the_prior(self):
        grown = self.varied().with_classes((*CLASSES, "new"))
        bias = grown.head.classification_head.cls_logits.bias.view(-1, 4)[:, 3]
        assert bias.sigmoid().tolist() == pytest.approx([0.01] * len(bias))


class TestRetinaNet(DenseContract):
    family = "retinanet"


class TestFCOS(DenseContract):
    family = "fcos"


class TestGFL(DenseContract):
    family = "gfl"


class TestFasterRCNN(PyramidContract):
    family = "faster_rcnn"


class TestMMDetectionRetinaNet(TestRetinaNet):
    variant = "mmdetection"


class TestMMDetectionFCOS(TestFCOS):
    variant = "mmdetection"


class TestMMDetectionGFL(TestGFL):
    variant = "mmdetection"


class TestMMDetectionFasterRCNN(TestFasterRCNN):
    variant = "mmdetection"


def test_sampling_keeps_its_quotas_and_follows_each_seed():
    matches = torch.tensor([[0] * 20 + [-1] * 20 + [-2] * 20, [1] * 2 + [-1] * 3 + [-2] * 55])
    chosen, found = matching.sample(matches, make_batch(seed=4), 12, 4, stream=0)
    assert found.tolist() == [[0] * 4 + [-1] * 8, [1] * 2 + [-1] * 3 + [-2] * 7]
    assert len(set(chosen[0].tolist())) == 12
    second, _ = matching.sample(matches.flip(0), make_batch(seed=3), 12, 4, stream=0)
    assert torch.equal(second[1], chosen[0]) and not torch.equal(
        matching.sample(matches, make_batch(seed=9), 12, 4, stream=0)[0][0], chosen[0]
    )


def test_half_precision_gradients_are_right_on_a_level_one_cell_wide():
    detector, batch = (
        small_detector("retinanet", width=64, strides=(32, 64, 128)),
        make_batch([(128, 64)] * 16),
    )
    gradients = []
    for half in (False, True):
        with torch.autocast("cpu", torch.bfloat16, enabled=half):
            total = detector.features(batch)[128].float().sum()
        gradients += torch.autograd.grad(total, detector.backbone.fpn.extra_blocks.p7.weight)
    assert (gradients[1] - gradients[0]).norm() < 0.1 * gradients[0].norm()
