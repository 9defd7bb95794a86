"""GFL against its paper's formulas, worked out one number at a time."""

import math
import statistics

import pytest
import torch
from torchvision.ops import box_iou, generalized_box_iou

from tests.detectors.batches import make_batch, small_detector
from tgrd.detectors.gfl import expected_distance, quality_focal_loss
from tgrd.detectors.parts.losses import distribution_focal_loss


def qfl(logit, quality):
    p = 1 / (1 + math.exp(-logit))
    return -((quality - p) ** 2) * ((1 - quality) * math.log(1 - p) + quality * math.log(p))


def dfl(probabilities, distance):
    left = int(distance)
    return -(left + 1 - distance) * math.log(probabilities[left]) - (distance - left) * math.log(
        probabilities[left + 1]
    )


def test_parts():
    logits, quality = torch.tensor([-3.0, 0.4, 2.0]), torch.tensor([0.0, 0.9, 0.3])
    assert quality_focal_loss(logits, quality).tolist() == pytest.approx(
        [qfl(-3, 0), qfl(0.4, 0.9), qfl(2, 0.3)], rel=1e-5
    )
    bins = [0.1, 0.2, 0.3, 0.4]
    side = torch.tensor(bins).log()
    assert expected_distance(side).item() == pytest.approx(2.0)
    found = distribution_focal_loss(side.expand(3, 4), torch.tensor([0.0, 1.25, 9.0]))
    assert found.tolist() == pytest.approx([dfl(bins, 0), dfl(bins, 1.25), dfl(bins, 2.9)])


def plain_atss(cells, boxes):
    """Anchor index -> box index, for cells of (x, y, stride) and anchors of eight strides."""
    best = {}
    for number, box in enumerate(boxes.tolist()):
        centre, candidates = ((box[0] + box[2]) / 2, (box[1] + box[3]) / 2), []
        for stride in (8, 16, 32):
            level = [index for index, cell in enumerate(cells) if cell[2] == stride]
            candidates += sorted(level, key=lambda index: math.dist(cells[index][:2], centre))[:9]
        anchors = [[x - 4 * s, y - 4 * s, x + 4 * s, y + 4 * s] for x, y, s in (cells[i] for i in candidates)]
        ious = box_iou(torch.tensor([box]), torch.tensor(anchors).float())[0].tolist()
        for index, overlap in zip(candidates, ious, strict=True):
            is_inside = box[0] < cells[index][0] < box[2] and box[1] < cells[index][1] < box[3]
            if is_inside and overlap >= statistics.mean(ious) + statistics.stdev(ious):
                best[index] = max(best.get(index, (0, 0)), (overlap, number))
    return {index: number for index, (_, number) in best.items()}


@torch.no_grad()
def test_whole_loss():
    detector, batch = small_detector("gfl", anchor_size=None), make_batch([(128, 256)] * 2, (5, 2))
    detector.scales.copy_(torch.tensor([0.5, 2.0, 3.0]))
    detector.head.classification_head.cls_logits.bias.fill_(-1)
    features = detector.features(batch)
    logits, regression = (branch(list(features.values())) for branch in detector.head.values())
    cells = [(x, y, s) for s in (8, 16, 32) for y in range(0, 128, s) for x in range(0, 256, s)]
    quality, box_sum, distribution_sum, weights = torch.zeros_like(logits), 0, 0, []
    for image, count in enumerate((5, 2)):
        for index, number in plain_atss(cells, batch.boxes[image, :count]).items():
            (x, y, stride), true = cells[index], batch.boxes[image, number]
            sides = (regression[image, index].view(4, 17) * {8: 0.5, 16: 2, 32: 3}[stride]).softmax(1)
            point, signs = torch.tensor([x, y, x, y]), torch.tensor([-1, -1, 1, 1])
            box = point + signs * stride * (sides @ torch.arange(17.0))
            quality[image, index, batch.labels[image, number]] = box_iou(box[None], true[None])
            weights.append(logits[image, index].sigmoid().max().item())
            box_sum += weights[-1] * (1 - generalized_box_iou(box[None], true[None]).item())
            distances = (signs * (true - point) / stride).tolist()
            distribution_sum += weights[-1] * statistics.mean(map(dfl, sides.tolist(), distances))
    wanted = {
        "classification": sum(map(qfl, logits.flatten().tolist(), quality.flatten().tolist())) / len(weights),
        "box": 2 * box_sum / sum(weights),
        "distribution": 0.25 * distribution_sum / sum(weights),
    }
    loss = detector.loss(features, batch)
    assert loss.positives == len(weights) > 10
    assert {name: term.item() for name, term in loss.terms.items()} == pytest.approx(wanted, rel=1e-4)
