"""What YOLO teachers predict at each of a YOLO student's cells, and the losses against it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional
from torchvision.ops import batched_nms

from tgrd.data.batch import NO_BOX, Batch
from tgrd.detectors.base import Teacher
from tgrd.detectors.parts.boxes import giou_loss, iou
from tgrd.detectors.parts.losses import normalisers
from tgrd.detectors.yolo.detector import NMS_IOU, Yolo
from tgrd.detectors.yolo.loss import Grid, decode
from tgrd.labelling.calibration import MATCH_IOU

_LEAST_SCORE = 0.02  # a cell with a lower score teaches no box
_CONFIDENT = 0.4  # a cell with this score is an object, for a head that learns only from boxes
_BOX_GAIN = 3.0
_SIZE_RATIO = 1.5  # a teacher whose own input size is further from the student's teaches at its own


def shares_cells(student: Teacher, teacher: Teacher) -> bool:
    """Tell whether the two predict on one grid, so that the teacher can give soft targets."""
    if not (isinstance(student, Yolo) and isinstance(teacher, Yolo)):
        return False
    if teacher.task == "obb":  # its distances are along the sides of a turned box
        return False
    sizes = sorted(max(model.spec.image_size) for model in (student, teacher))
    return student.channels.keys() == teacher.channels.keys() and sizes[1] <= _SIZE_RATIO * sizes[0]


@dataclass(frozen=True)
class SoftTargets:
    scores: Tensor  # [B, N, K] in the student's classes
    weights: Tensor  # [B, N, K] how much each of them counts; 0 for a class of no teacher
    confidence: Tensor  # [T, B, N] each teacher's best weighted score at a cell
    regressions: Sequence[Tensor]  # [B, N, 4 × bins] for each teacher

    def losses(self, logits: Tensor, regression: Tensor, grid: Grid) -> dict[str, Tensor]:
        """Return the cross-entropy at every cell, and the loss against the most confident teacher's box."""
        confidence, best = self.confidence.max(0)
        confidence = confidence * (confidence > _LEAST_SCORE)
        (total,) = normalisers(confidence.sum())
        entropy = functional.binary_cross_entropy_with_logits(
            logits, self.scores, self.weights, reduction="sum"
        )
        box = regression[:0].sum()  # a gradient for every parameter, also with no object
        for number, wanted in enumerate(self.regressions):
            cells = ((best == number) & (confidence > 0)).nonzero(as_tuple=True)
            losses = _box_loss(regression[cells], wanted[cells], grid, cells[1])
            box = box + (losses * confidence[cells]).sum()
        return {"soft_class": entropy / total, "soft_box": _BOX_GAIN * box / total}

    def as_boxes(self, batch: Batch, grid: Grid) -> Batch:
        """Return the batch with the teachers' confident boxes added, and without the gaps that they fill."""
        if batch.gap_classes is None:
            return batch
        best = self.confidence.argmax(0)[None, ..., None].expand(-1, -1, -1, 4)
        taught = torch.stack([decode(sides, grid.centres, grid.strides) for sides in self.regressions])
        boxes = taught.gather(0, best)[0]
        scores, labels = (self.scores * (self.weights == 1)).max(-1)
        all_boxes, all_labels = [], []
        for image in range(len(batch)):
            sure, real = (scores[image] >= _CONFIDENT).nonzero()[:, 0], batch.labels[image] != NO_BOX
            sure = sure[batched_nms(boxes[image, sure], scores[image, sure], labels[image, sure], NMS_IOU)]
            padding = batch.boxes[image, :1] * 0
            all_boxes.append(torch.cat([batch.boxes[image, real], boxes[image, sure], padding]))
            own = torch.cat([batch.labels[image, real], labels[image, sure]])
            all_labels.append(functional.pad(own, (0, 1), value=NO_BOX))
        pad = torch.nn.utils.rnn.pad_sequence
        return replace(
            batch,
            boxes=pad(all_boxes, batch_first=True),
            labels=pad(all_labels, batch_first=True, padding_value=NO_BOX),
            gap_classes=batch.gap_classes & ~self.weights.any(0).any(0),
        )


def _box_loss(regression: Tensor, wanted: Tensor, grid: Grid, cells: Tensor) -> Tensor:
    """Return [P] the divergence of each side's distribution, or GIoU where the heads' bins differ."""
    if regression.shape == wanted.shape and wanted.shape[-1] > 4:
        own, other = (sides.unflatten(-1, (4, -1)).log_softmax(-1) for sides in (regression, wanted))
        return (other.exp() * (other - own)).sum(-1).mean(-1)
    centres, strides = grid.centres[cells], grid.strides[cells]
    return giou_loss(decode(regression, centres, strides), decode(wanted, centres, strides))


def soft_targets(
    outputs: Sequence[tuple[Tensor, Tensor]],
    columns: Sequence[Tensor],
    weights: Tensor,
    batch: Batch,
    grid: Grid,
    excludes: Tensor | None = None,
) -> SoftTargets:
    """Make the targets from each teacher's logits and box outputs.

    `columns[t]` [2, C] pairs a teacher's classes with the student's.
    `weights` [B, N, K] says where the soft targets count. `excludes` [K, K] holds the classes that never
    share a box: a teacher's score on a true box of such a class is a false positive, and becomes 0.
    """
    scores, is_taught, confidence = torch.zeros_like(weights), torch.zeros_like(weights[0, 0]), []
    for (logits, regression), (own, students) in zip(outputs, columns, strict=True):
        predicted = logits[..., own].sigmoid()
        if excludes is not None:
            overlap = iou(decode(regression, grid.centres, grid.strides)[:, :, None], batch.boxes[:, None])
            rivals = excludes[batch.labels.clamp(min=0)][..., students] & (batch.labels != NO_BOX)[..., None]
            predicted = predicted * ((overlap >= MATCH_IOU).float() @ rivals.float() == 0)
        scores.scatter_reduce_(2, students.expand_as(predicted), predicted, "amax")
        confidence.append((predicted * weights[..., students]).amax(-1))
        is_taught[students] = 1
    return SoftTargets(scores, weights * is_taught, torch.stack(confidence), [sides for _, sides in outputs])
