"""What every detector family must do. A family's test class inherits this and gives `make`."""

import copy
from dataclasses import replace

import pytest
import torch
from torchvision.ops import box_iou

from tests.detectors.batches import CLASSES, make_batch
from tgrd.data.batch import NO_BOX
from tgrd.detectors.base import History
from tgrd.detectors.model_file import load, save

UNEQUAL = ((64, 96), (50, 40))


def total_loss(detector, batch):
    return sum(detector.loss(detector.features(batch), batch).terms.values())


def ignoring(batch, label, region=(-200, -200, 300, 300)):
    regions = torch.tensor(region, dtype=torch.float32).expand(len(batch), 1, 4)
    return replace(batch, ignore_boxes=regions, ignore_labels=torch.full((len(batch), 1), label))


class DetectorContract:
    overfit_steps = 80
    overfit_lr = 3e-3
    overfit_with_batch_statistics = False

    def make(self, classes=CLASSES):
        """A small, seeded detector in training mode."""
        raise NotImplementedError

    def varied(self):
        """In evaluation mode, with outputs that differ between classes and places."""
        detector = self.make()
        with torch.no_grad():
            for parameter in detector.parameters():
                parameter.add_(0.03 * torch.randn(parameter.shape))
            for _ in range(10):  # norm statistics
                detector.features(make_batch(UNEQUAL))
        return detector.eval()

    def test_features_are_as_declared(self):
        detector = self.make()
        features = detector.features(make_batch(UNEQUAL))
        assert list(features) == sorted(detector.channels)
        for stride, level in features.items():
            assert level.shape == (2, detector.channels[stride], -(-64 // stride), -(-96 // stride))

    def test_padding_pixels_are_not_seen(self):
        detector, batch = self.make(), make_batch(UNEQUAL)
        soiled = replace(batch, pixels=batch.pixels.masked_fill(~batch.valid(1, batch.pixels.shape), 200))
        torch.testing.assert_close(detector.features(soiled), detector.features(batch))

    @pytest.mark.parametrize("counts", [(2, 1), (3, 0), (0, 0)])
    @pytest.mark.parametrize("is_half", [False, True])
    def test_every_trained_parameter_gets_a_finite_gradient(self, counts, is_half):
        detector, batch = self.make(), make_batch(UNEQUAL, counts)
        with torch.autocast("cpu", torch.bfloat16, enabled=is_half):
            loss = detector.loss(detector.features(batch), batch)
        for term in loss.terms.values():
            assert term.dtype == torch.float32 and term.shape == () and term.isfinite()
        assert loss.positives >= 1
        sum(loss.terms.values()).backward()
        for name, parameter in detector.named_parameters():
            if parameter.requires_grad:
                assert parameter.grad is not None and parameter.grad.isfinite().all(), name

    def test_loss_leaves_the_global_generator_alone(self):
        detector, batch = self.make(), make_batch()
        before = torch.get_rng_state()
        assert total_loss(detector, batch) == total_loss(detector, batch)
        assert torch.equal(torch.get_rng_state(), before)

    @pytest.mark.parametrize("is_half", [False, True])
    def test_predictions_are_sorted_and_within_the_image(self, is_half):
        detector, batch = self.varied(), make_batch(UNEQUAL)
        with torch.autocast("cpu", torch.bfloat16, enabled=is_half):
            features = detector.features(batch)
            predictions, none = (
                detector.predict(features, batch, 0.0, 2),
                detector.predict(features, batch, 1.0),
            )
        for found, (height, width) in zip(predictions, batch.sizes, strict=True):
            assert found.boxes.shape == (2, 4) and found.boxes.dtype == found.scores.dtype == torch.float32
            assert (found.boxes >= 0).all() and (found.boxes <= torch.tensor([width, height] * 2)).all()
            assert (found.scores.diff() <= 0).all() and set(found.labels.tolist()) <= {0, 1, 2}
        assert [found.boxes.shape for found in none] == [(0, 4), (0, 4)]

    def test_gradients_pass_through_a_frozen_head_to_every_level(self):
        detector, batch = self.varied().freeze(), make_batch(UNEQUAL)
        before = copy.deepcopy(detector.state_dict())
        features = {stride: level.requires_grad_() for stride, level in detector.features(batch).items()}
        logits = detector.class_logits(features, batch, detector.propose(features, batch))
        assert logits.values.shape == (*logits.valid.shape, len(CLASSES) + logits.exclusive)
        assert logits.exclusive or (logits.valid[0].all() and 0 < logits.valid[1].float().mean() < 0.6)
        logits.values[logits.valid].square().sum().backward()
        assert all(level.grad is not None for level in features.values())
        assert features[min(features)].grad.any()
        torch.testing.assert_close(detector.state_dict(), before, rtol=0, atol=0)

    @pytest.mark.parametrize("classes", [(*CLASSES, "new"), ("blue", "new", "red")])
    def test_known_classes_keep_their_logits(self, classes):
        detector, batch = self.varied(), make_batch(UNEQUAL)
        detector.history = History(teachers=("t1",), steps=3)
        grown = detector.with_classes(classes)
        assert (grown.classes, grown.history, grown.training) == (classes, detector.history, False)
        assert detector.classes == CLASSES
        regions = detector.propose(detector.features(batch), batch)
        old, new = (model.class_logits(model.features(batch), batch, regions) for model in (detector, grown))
        first = int(old.exclusive)
        torch.testing.assert_close(new.values[..., :first], old.values[..., :first])
        for name in set(classes) & set(CLASSES):
            wanted = old.values[..., first + CLASSES.index(name)]
            torch.testing.assert_close(new.values[..., first + classes.index(name)], wanted)

    def test_known_classes_keep_their_boxes(self):
        detector, batch = self.varied(), make_batch(UNEQUAL)
        back = detector.with_classes(("new", *CLASSES[::-1])).with_classes(CLASSES)
        torch.testing.assert_close(back.state_dict(), detector.state_dict(), rtol=0, atol=0)
        turned = detector.with_classes(CLASSES[::-1])
        old, new = (model.predict(model.features(batch), batch, 0.0, 3)[0] for model in (detector, turned))
        torch.testing.assert_close(new.boxes, old.boxes, rtol=0, atol=1e-3)
        assert torch.equal(new.labels, 2 - old.labels)

    def test_model_file_round_trip(self, tmp_path):
        detector, batch = self.varied(), make_batch(UNEQUAL)
        detector.history = History(teachers=("t2", "t1"), steps=5, images=40)
        save(detector, tmp_path / "first")
        loaded = load(tmp_path / "first").eval()
        assert (loaded.spec, loaded.history) == (detector.spec, detector.history)
        old, new = (model.predict(model.features(batch), batch, 0.0)[0] for model in (detector, loaded))
        torch.testing.assert_close(vars(new), vars(old))
        save(loaded, tmp_path / "second")
        assert (tmp_path / "first").read_bytes() == (tmp_path / "second").read_bytes()

    def test_ignored_regions_are_not_taught_as_background(self):
        detector, empty = self.make(classes=("only",)), make_batch(counts=0)
        plain = total_loss(detector, empty)
        assert plain > 0 and total_loss(detector, ignoring(empty, 0)) == 0
        assert 0 < total_loss(detector, ignoring(empty, 0, (-200, -200, 28, 300))) != plain
        torch.testing.assert_close(total_loss(detector, ignoring(empty, NO_BOX)), plain)

    def test_objects_are_still_taught_within_an_ignored_region(self):
        detector, batch = self.make(), make_batch()
        features = detector.features(batch)
        assert (
            detector.loss(features, ignoring(batch, 0)).positives
            == detector.loss(features, batch).positives
            > 1
        )

    def test_overfits_a_few_images(self):
        detector, batch = self.make(), make_batch([(64, 64)] * 3, (1, 2, 1), seed=1)
        trained = [parameter for parameter in detector.parameters() if parameter.requires_grad]
        optimizer = torch.optim.AdamW(trained, self.overfit_lr, fused=True)
        for step in range(self.overfit_steps):
            optimizer.param_groups[0]["lr"] = self.overfit_lr * min(1, 3 * (1 - step / self.overfit_steps))
            optimizer.zero_grad()
            total_loss(detector, batch).backward()
            optimizer.step()
        for part in detector.eval().modules():
            if isinstance(part, torch.nn.BatchNorm2d):
                part.train(self.overfit_with_batch_statistics)
        predictions = detector.predict(detector.features(batch), batch)
        for found, boxes, labels in zip(predictions, batch.boxes, batch.labels, strict=True):
            count = int((labels != NO_BOX).sum())
            fits = box_iou(boxes[:count], found.boxes[:count]) * (
                labels[:count, None] == found.labels[:count]
            )
            assert (fits.amax(1) > 0.7).all()
