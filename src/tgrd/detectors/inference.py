"""Running a detector over a dataset."""

import numpy as np
import torch

from tgrd.common.progress import progress
from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections
from tgrd.data.loading import PlainBatches, stream
from tgrd.detectors.base import Detector
from tgrd.runtime.processes import World


@torch.no_grad()
def detect(
    detector: Detector,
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
    shorter, longer = (max(1, round(scale * side)) for side in detector.spec.image_size)
    batches = PlainBatches(dataset, (shorter, longer), batch_size)
    mine = range(world.rank, len(batches), world.size)
    found = []
    for batch in progress(stream(batches, mine, world.device, world.workers), label, len(mine)):
        predictions = detector.predict(detector.features(batch), batch, score_threshold, max_detections)
        for index, (height, width), one in zip(batch.indices, batch.sizes, predictions, strict=True):
            boxes = one.boxes.cpu().numpy() * np.tile(dataset.sizes[index] / [width, height], 2)
            scores, labels = one.scores.cpu().numpy().astype(np.float64), one.labels.cpu().numpy()
            found.append((index, np.full(len(boxes), index), boxes, scores, labels))
    ordered = [columns for _, *columns in sorted(world.gather(found), key=lambda item: item[0])]
    return Detections(detector.classes, *(np.concatenate(column) for column in zip(*ordered, strict=True)))
