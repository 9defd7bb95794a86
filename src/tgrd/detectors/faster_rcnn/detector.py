"""Faster R-CNN with FPN (Ren et al., 2015): torchvision's layers and losses, on padded regions."""

import torch
from torch import Tensor, nn
from torch.nn import functional
from torchvision.models.detection.faster_rcnn import FastRCNNConvFCHead, FastRCNNPredictor, TwoMLPHead
from torchvision.ops import batched_nms

from tgrd.data.batch import NO_BOX, Batch
from tgrd.detectors.base import Features, Logits, Loss, Prediction, Spec
from tgrd.detectors.faster_rcnn.proposals import (
    ProposalNetwork,
    Regions,
    best_regions,
    box_sum,
    proposal_sums,
)
from tgrd.detectors.faster_rcnn.roi_align import BINS, pool
from tgrd.detectors.parts.backbones import norm_layer
from tgrd.detectors.parts.boxes import clip, from_deltas, take
from tgrd.detectors.parts.losses import normalisers
from tgrd.detectors.parts.matching import BACKGROUND, UNUSED, overlaps, sample, spare_ignored
from tgrd.detectors.parts.pyramid import PyramidDetector, start_from_xavier

DELTA_WEIGHTS = (10, 5)
_OBJECT_IOU, LEAST_SIDE = 0.5, 1e-2


class FasterRCNN(PyramidDetector):
    """Row 0 of the head is the background. v2 has norm in the FPN, a deeper RPN and a convolutional head.

    MMDetection's has L1 box losses and aligned pooling, and trains its head on half as many proposals.
    """

    nms_iou = 0.5

    def __init__(self, spec: Spec) -> None:
        shape = spec.architecture
        super().__init__(spec, (4, 8, 16, 32, 64), "pool", has_norm=shape.variant == "v2")
        self.rpn = ProposalNetwork(shape, self.strides)
        width, hidden = shape.width, shape.box_head_width
        if shape.variant == "v2":
            box_head = FastRCNNConvFCHead((width, BINS, BINS), [width] * 4, [hidden], norm_layer(shape))
        else:
            box_head = TwoMLPHead(width * BINS**2, hidden)
        if shape.is_mmdetection:
            start_from_xavier(box_head)
        predictor = FastRCNNPredictor(hidden, 1 + spec.dropped + len(spec.classes))
        for layer, std in ((predictor.cls_score, 0.01), (predictor.bbox_pred, 0.001)):  # as in the paper
            nn.init.normal_(layer.weight, std=std)
            nn.init.zeros_(layer.bias)
        self.roi_heads = nn.ModuleDict({"box_head": box_head, "box_predictor": predictor})
        self._settle(trains_affine=shape.is_mmdetection)

    def loss(self, features: Features, batch: Batch) -> Loss:
        shape = self.spec.architecture
        found = self.rpn(self._levels(features), batch)
        objectness, proposal_box, anchors_used = proposal_sums(found, batch, shape)
        kept = max(1, shape.train_proposals // 2) if shape.is_mmdetection else shape.train_proposals
        proposals = best_regions(found, batch, shape.train_proposals, kept)
        boxes, matches = self._sample(proposals, batch)
        labels = torch.where(matches >= 0, 1 + batch.labels.gather(1, matches.clamp(min=0)), matches + 1)

        hidden, most = self._hidden(features, boxes), shape.roi_samples // 4
        logits = _among_labelled(self.head_output("cls_score", hidden), boxes, labels, batch)
        classification = functional.cross_entropy(
            logits.flatten(0, 1), labels.flatten(), ignore_index=UNUSED + 1, reduction="sum"
        )
        deltas = self.head_output("bbox_pred", hidden[:, :most]).unflatten(-1, (-1, 4))  # objects come first
        deltas = deltas.gather(2, labels[:, :most, None, None].clamp(min=0).expand(-1, -1, 1, 4))[:, :, 0]
        box = box_sum(deltas, boxes[:, :most], matches[:, :most], batch, shape, DELTA_WEIGHTS)

        anchors, regions, positives = normalisers(
            anchors_used, (matches != UNUSED).sum(), (matches >= 0).sum()
        )
        terms = {
            "classification": classification / regions,
            "box": box / regions,
            "objectness": objectness / anchors,
            "proposal_box": proposal_box / anchors,
        }
        return Loss(terms, positives)

    def _sample(self, proposals: Regions, batch: Batch) -> tuple[Tensor, Tensor]:
        """Boxes [B, S, 4] drawn from the proposals and the true boxes, objects first, and their matches."""
        shape = self.spec.architecture
        real, samples = batch.labels != NO_BOX, shape.roi_samples
        boxes = torch.cat([proposals.boxes, batch.boxes * real[..., None]], 1)
        best, matches = overlaps(boxes, batch.boxes, batch.labels).max(1)
        matches = spare_ignored(matches.masked_fill_(best < _OBJECT_IOU, BACKGROUND), boxes, batch)
        matches = matches.masked_fill(~torch.cat([proposals.valid, real], 1), UNUSED)
        chosen, matches = sample(
            matches, batch, samples, samples // 4, stream=1, by_rank=shape.is_mmdetection
        )
        return take(boxes, chosen), matches

    def _hidden(self, features: Features, boxes: Tensor) -> Tensor:
        """Return the box head's last hidden layer [B, R, hidden] for these regions."""
        levels = {stride: features[stride] for stride in self.strides if stride <= 32}
        pooled = pool(levels, boxes, aligned=self.spec.architecture.is_mmdetection)
        return self.roi_heads["box_head"](pooled).unflatten(0, boxes.shape[:2])

    def head_output(self, layer: str, hidden: Tensor) -> Tensor:
        """Outputs for the background and each class. Dropped classes add their share to the background's."""
        outputs = self.roi_heads["box_predictor"].get_submodule(layer)(hidden).float()
        if not (dropped := self.spec.dropped):
            return outputs
        if layer == "bbox_pred":
            return outputs[..., 4 * dropped :]
        background = outputs[..., : 1 + dropped].logsumexp(-1, keepdim=True)
        return torch.cat([background, outputs[..., 1 + dropped :]], -1)

    @torch.no_grad()
    def propose(self, features: Features, batch: Batch) -> Regions:
        """Return each image's best proposals, as many as its own loss samples."""
        shape = self.spec.architecture
        found = self.rpn(self._levels(features), batch)
        return best_regions(found, batch, shape.test_proposals, shape.roi_samples)

    def class_logits(self, features: Features, batch: Batch, regions: Regions | None = None) -> Logits:
        regions = regions or self.propose(features, batch)
        logits = self.head_output("cls_score", self._hidden(features, regions.boxes))
        # Data-parallel training needs a gradient even at levels that no region reads.
        if torch.is_grad_enabled():
            logits = logits + sum(level[:0].sum() for level in self._levels(features))
        return Logits(logits, regions.valid, exclusive=True)

    def decode(self, features: Features, batch: Batch) -> tuple[Tensor, Tensor]:
        """Clipped boxes [B, R, K, 4] and scores [B, R, K] before the last NMS, in fp32.

        The background is left out. Padding and boxes with no area have the score 0.
        """
        count = self.spec.architecture.test_proposals
        regions = best_regions(self.rpn(self._levels(features), batch), batch, count, count)
        hidden = self._hidden(features, regions.boxes)
        deltas = self.head_output("bbox_pred", hidden).unflatten(-1, (-1, 4))[:, :, 1:]
        boxes = clip(from_deltas(deltas, regions.boxes[:, :, None], DELTA_WEIGHTS), batch)
        is_box = torch.minimum(boxes[..., 2] - boxes[..., 0], boxes[..., 3] - boxes[..., 1]) >= LEAST_SIDE
        scores = self.head_output("cls_score", hidden).softmax(-1)[..., 1:]
        return boxes, scores * (is_box & regions.valid[..., None])

    @torch.no_grad()
    def predict(
        self, features: Features, batch: Batch, score_threshold: float = 0.05, max_detections: int = 100
    ) -> list[Prediction]:
        predictions = []
        for boxes, scores in zip(*self.decode(features, batch), strict=True):
            rows, labels = (scores > max(0, score_threshold)).nonzero(as_tuple=True)
            found, sure = boxes[rows, labels], scores[rows, labels]
            kept = batched_nms(found, sure, labels, self.nms_iou)[:max_detections]
            predictions.append(Prediction(found[kept], sure[kept], labels[kept]))
        return predictions

    def _class_layers(self) -> dict[str, tuple[int, int]]:
        rows = (1, 1 + self.spec.dropped)
        return {f"roi_heads.box_predictor.{layer}": rows for layer in ("cls_score", "bbox_pred")}


def _among_labelled(logits: Tensor, boxes: Tensor, labels: Tensor, batch: Batch) -> Tensor:
    """Leave out of the softmax the classes that a region's image is not labelled for."""
    unlabelled = batch.unlabelled((boxes[..., :2] + boxes[..., 2:]) / 2)
    if unlabelled is None:
        return logits
    is_own = labels[..., None] == torch.arange(logits.shape[-1], device=labels.device)
    return logits.masked_fill(functional.pad(unlabelled, (1, 0)) & ~is_own, -1e4)
