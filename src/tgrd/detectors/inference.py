"""Running a detector over a dataset."""

import numpy as np
import torch

from tgrd.common.progress import progress
from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections
from tgrd.data.images import open_rgb
from tgrd.data.loading import PlainBatches
from tgrd.detectors.base import Picture, Teacher
from tgrd.runtime.processes import World


@torch.no_grad()
def detect(
    detector: Teacher,
    dataset: Dataset,
    world: World,
    score_threshold: float = 0.05,
    max_detections: int = 100,
    batch_size: int = 8,
    label: str = "detecting",
    scale: float = 1.0,
) -> Detections:
    """In fp32, at `scale` times the detector's input size. Processes share the images; all get the result."""
    detector.to(world.device, memory_format=torch.channels_last).eval()  # type: ignore[call-overload]
    mine = PlainBatches(dataset, detector.input_size(scale), batch_size).groups[world.rank :: world.size]
    found = []
    for group in progress(mine, label):
        pictures = [Picture(open_rgb(dataset.path(index)), dataset.path(index)) for index in group]
        predictions = detector.find(pictures, score_threshold, max_detections, scale)
        for index, one in zip(group, predictions, strict=True):
            boxes = one.boxes.numpy().astype(np.float64)
            scores, labels = one.scores.cpu().numpy().astype(np.float64), one.labels.cpu().numpy()
            found.append((index, np.full(len(boxes), index), boxes, scores, labels))
    ordered = [columns for _, *columns in sorted(world.gather(found), key=lambda item: item[0])]
    return Detections(detector.classes, *(np.concatenate(column) for column in zip(*ordered, strict=True)))
