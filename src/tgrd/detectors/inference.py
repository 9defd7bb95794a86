"""Running a detector over a dataset."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from typing import TypeVar

import numpy as np
import torch

from tgrd.common.cores import in_threads
from tgrd.common.progress import progress
from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections
from tgrd.data.loading import PlainBatches
from tgrd.detectors.base import Picture, Teacher
from tgrd.detectors.yolo.folding import folded
from tgrd.runtime.processes import World

T = TypeVar("T")
_MOST_STREAMS = 4  # with more, they would wait for the interpreter's lock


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
    """Predict every image in fp32, at `scale` times the input size. Every process gets the whole result."""
    detector.to(world.device, memory_format=torch.channels_last).eval()  # type: ignore[call-overload]
    detector = folded(detector)
    detector.expect(dataset.paths())
    mine = PlainBatches(dataset, detector.input_size(scale), batch_size).groups[world.rank :: world.size]

    def read(group: list[int]) -> list[Picture]:
        files = ((dataset.path(index), tuple(dataset.sizes[index].tolist())) for index in group)
        return [Picture(detector.open_image(path, size, scale), path) for path, size in files]

    def find(group: list[int], pictures: list[Picture]) -> list[tuple]:
        rows = []
        predictions = detector.find(pictures, score_threshold, max_detections, scale)
        for index, picture, prediction in zip(group, pictures, predictions, strict=True):
            boxes = prediction.boxes.numpy() * np.tile(dataset.sizes[index] / picture.image.size, 2)
            scores = prediction.scores.cpu().numpy().astype(np.float64)
            labels = prediction.labels.cpu().numpy()
            rows.append((index, np.full(len(boxes), index), boxes, scores, labels))
        return rows

    if world.device.type == "cpu" and detector.is_reentrant and min(torch.get_num_threads(), len(mine)) > 1:
        with closing(_side_by_side(lambda group: find(group, read(group)), mine)) as results:
            found = [row for _, rows in zip(progress(mine, label), results, strict=True) for row in rows]
    else:
        with closing(in_threads(read, mine, world.workers)) as batches:
            found = [row for pair in zip(progress(mine, label), batches, strict=True) for row in find(*pair)]
    ordered = [columns for _, *columns in sorted(world.gather(found), key=lambda item: item[0])]
    return Detections(detector.classes, *(np.concatenate(column) for column in zip(*ordered, strict=True)))


def _side_by_side(work: Callable[[list[int]], T], groups: Sequence[list[int]]) -> Generator[T, None, None]:
    """Share torch's threads out among several batches, since one small layer cannot keep them all busy."""
    threads = torch.get_num_threads()
    most = min(threads, len(groups), _MOST_STREAMS)
    streams = max(range(1, most + 1), key=lambda count: (threads // count * count, count))  # fewest left idle
    torch.set_num_threads(threads // streams)  # a new thread starts with this number
    try:
        yield from in_threads(work, groups, streams)
    finally:
        torch.set_num_threads(threads)
