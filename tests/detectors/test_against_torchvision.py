import pytest
import torch
from torchvision.ops import MultiScaleRoIAlign

from tests.detectors.batches import make_batch, small_detector
from tests.detectors.stock import stock_inputs, stock_twin
from tgrd.detectors.faster_rcnn.roi_align import pool

STOCK_NAMES = {
    "classification": ("classification", "loss_classifier"),
    "box": ("bbox_regression", "loss_box_reg"),
    "centreness": ("bbox_ctrness",),
    "objectness": ("loss_objectness",),
    "proposal_box": ("loss_rpn_box_reg",),
}
OWN_ANCHORS = {"strides": None, "anchor_size": None, "anchor_scales": None}
CASES = [
    ("retinanet", {}),
    ("retinanet", OWN_ANCHORS | {"variant": "v2"}),
    ("fcos", {}),
    ("fcos", OWN_ANCHORS),
    ("faster_rcnn", {}),
    ("faster_rcnn", OWN_ANCHORS | {"variant": "v2", "train_proposals": 20}),
]


def twins(family, settings):
    # With samples to spare, every candidate is drawn and Faster R-CNN's loss is not random.
    spare = {"width": 64, "rpn_samples": 20_000, "roi_samples": 400}
    detector, batch = small_detector(family, **spare | settings), make_batch(((160, 150), (90, 100)), (4, 0))
    with torch.no_grad():
        for parameter in detector.parameters():
            parameter.add_(0.02 * torch.randn(parameter.shape))
        for module in detector.modules():
            if isinstance(module, torch.nn.BatchNorm2d):
                module.momentum = 1.0
        detector.loss(detector.features(batch), batch)
    return detector, stock_twin(detector), batch


@pytest.mark.parametrize(("family", "settings"), CASES)
def test_losses_and_gradients_match(family, settings):
    detector, twin, batch = twins(family, settings)
    for module in [*detector.modules(), *twin.modules()]:
        if isinstance(module, torch.nn.BatchNorm2d):
            module.eval()
    ours, theirs = detector.loss(detector.features(batch), batch).terms, twin(*stock_inputs(batch, family))
    assert len(ours) == len(theirs)
    for name, term in ours.items():
        (wanted,) = (theirs[key] for key in STOCK_NAMES[name] if key in theirs)
        assert term.item() == pytest.approx(wanted.item(), rel=1e-4), name
    (sum(ours.values()) + sum(theirs.values())).backward()
    for name, parameter in twin.named_parameters():
        error = (detector.get_parameter(name).grad - parameter.grad).norm()
        # Rounding can switch a ReLU of the backbone on a whole patch of one colour.
        assert error <= (0.05 if ".body." in name else 0.005) * parameter.grad.norm() + 1e-7, name


@pytest.mark.parametrize(("family", "settings"), CASES)
def test_predictions_match(family, settings):
    detector, twin, batch = twins(family, settings)
    twin.score_thresh = threshold = 0.05 if family == "faster_rcnn" else 0.005
    with torch.no_grad():
        ours = detector.eval().predict(detector.features(batch), batch, threshold)
        theirs = twin.eval()(stock_inputs(batch, family)[0])
    for found, wanted in zip(ours, theirs, strict=True):
        assert len(found.scores) > 5
        torch.testing.assert_close(found.scores, wanted["scores"], rtol=0, atol=1e-4)
        # Nearly equal scores may swap places, so each box looks for its twin.
        labels = wanted["labels"] - int(family == "faster_rcnn")
        gaps = torch.cdist(found.boxes, wanted["boxes"], p=torch.inf) + (found.labels[:, None] != labels)
        assert gaps.amin(1).max() < 0.05


@pytest.mark.parametrize(("side", "strides"), [(96, (8, 16, 32)), (256, (8, 16, 32)), (512, (4, 8, 16, 32))])
def test_roi_align_matches(side, strides):
    torch.manual_seed(0)
    features = {
        stride: torch.randn(2, 3, side // stride, side // stride, requires_grad=True) for stride in strides
    }
    boxes = (side * torch.rand(2, 30, 2, 2)).sort(2).values.flatten(2)
    boxes[:, :3] = torch.tensor([[0, 0, side, side], [side - 1, side - 1, side, side], [5, 5, 5.5, 6]])
    named = {str(stride): level for stride, level in features.items()}
    ours, theirs = (
        pool(features, boxes),
        MultiScaleRoIAlign(list(named), 7, 2)(named, list(boxes), [(side, side)]),
    )
    torch.testing.assert_close(ours, theirs, rtol=0, atol=2e-4)
    pull, levels = torch.randn_like(theirs), list(features.values())
    gradients = (
        torch.autograd.grad(pooled, levels, pull, materialize_grads=True) for pooled in (ours, theirs)
    )
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-3)
