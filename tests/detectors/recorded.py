"""The inputs on which benchmarks/mmdetection.py compares the families with MMDetection's own."""

from pathlib import Path

import torch

from tests.detectors.batches import make_batch
from tests.stored.weights import drawn_weights
from tgrd.config.architecture import Architecture
from tgrd.detectors.base import Spec
from tgrd.detectors.families import build

RECORD = Path(__file__).parents[1] / "stored/mmdetection.json"
# Faster R-CNN takes every anchor and region, since the two libraries draw their samples differently.
EVERY_SAMPLE = {"rpn_samples": 10**6, "roi_samples": 10**4}
NARROW = {"backbone": "resnet18", "width": 64, "box_head_width": 64, "test_proposals": 100}
NARROW_CLASSES, NARROW_SIZE = 5, (160, 224)
STEPS_PER_EPOCH = 7330  # about those of COCO's training set, in batches of 16
LEAST_SCORE = 0.01  # a softmax over 80 classes with drawn weights stays under the usual 0.05
_LAST_CLASS_BIAS = -3.0  # some scores are then over the threshold, and most are not


def fresh_detector(family, classes, **architecture):
    shape = Architecture(variant="mmdetection", **EVERY_SAMPLE | architecture)
    names = tuple(map(str, range(classes)))
    return build(Spec(family=family, classes=names, architecture=shape, image_size=(800, 1333)))


def draw_weights(detector):
    """Replace every weight by one that depends on its name alone, and keeps the outputs lively."""
    weights = drawn_weights(detector.state_dict())
    for name, tensor in weights.items():
        if tensor.dim() > 1:
            tensor *= 0.2 if "bbox_pred" in name else 0.85
        elif name.endswith(("classification_head.cls_logits.bias", "scales")):
            tensor += 1 if name == "scales" else _LAST_CLASS_BIAS
    detector.load_state_dict(weights)
    return detector


def crowded_batch(size, classes):
    """Three images of one padded size. One is empty, and one has boxes that test the assigners' edges."""
    height, width = size
    batch = make_batch([size, (height - 9, width - 20), (height - 3, width)], (8, 3, 0), classes)
    batch.boxes[0, :5] = torch.tensor(
        [
            [3.3, 2.1, width - 4.2, height - 1.7],  # for the coarse levels
            [51.2, 40.3, 55.1, 47.7],  # no anchor reaches an IoU of 0.3 with it
            [90.4, 60.2, 121.9, 93.3],
            [98.1, 66.7, 113.2, 84.9],  # its best anchor fits the box before it better
            [20.0, 101.3, 140.0, 130.6],  # its side is exactly as far from a point as FCOS's levels part
        ]
    )
    return batch


def losses_and_gradient(detector, batch):
    """Each term of the loss, and the norm of the gradient of their sum over all trained weights."""
    detector.zero_grad()
    terms = detector.train().loss(detector.features(batch), batch).terms
    sum(terms.values()).backward()
    return {name: term.item() for name, term in terms.items()} | {"gradient": gradient_norm(detector)}


def gradient_norm(module):
    gradients = [tensor.grad.double().flatten() for tensor in module.parameters() if tensor.requires_grad]
    return torch.cat(gradients).norm().item()


@torch.no_grad()
def best_boxes(detector, batch, count):
    """The first image's best boxes as rows of label, score and box. FCOS's score is squared, as
    MMDetection gives the product of the class's score and the centre-ness, and tgrd its root."""
    found = detector.eval().predict(detector.features(batch), batch, LEAST_SCORE)[0]
    scores = found.scores ** (2 if detector.spec.family == "fcos" else 1)
    return torch.cat([found.labels[:, None], scores[:, None], found.boxes], 1)[:count]
