"""Running a detector over a dataset."""

from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing

import numpy as np
import torch

from tgrd.common.progress import progress
from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections
from tgrd.data.loading import PlainBatches
from tgrd.detectors.base import Picture, Teacher
from tgrd.detectors.yolo.folding import folded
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
    detector = folded(detector)
    detector.expect([dataset.path(index) for index in range(len(dataset))])
    mine = PlainBatches(dataset, detector.input_size(scale), batch_size).groups[world.rank :: world.size]

    def read(group: list[int]) -> list[Picture]:
        files = ((dataset.path(index), tuple(dataset.sizes[index].tolist())) for index in group)
        return [Picture(detector.open_image(path, size, scale), path) for path, size in files]

    found = []
    with closing(_read_ahead(read, mine, world.workers)) as batches:
        for group, pictures in zip(progress(mine, label), batches, strict=True):
            predictions = detector.find(pictures, score_threshold, max_detections, scale)
            for index, picture, one in zip(group, pictures, predictions, strict=True):
                boxes = one.boxes.numpy() * np.tile(dataset.sizes[index] / picture.image.size, 2)
                scores, labels = one.scores.cpu().numpy().astype(np.float64), one.labels.cpu().numpy()
                found.append((index, np.full(len(boxes), index), boxes, scores, labels))
    ordered = [columns for _, *columns in sorted(world.gather(found), key=lambda item: item[0])]
    return Detections(detector.classes, *(np.concatenate(column) for column in zip(*ordered, strict=True)))


def _read_ahead(
    read: Callable[[list[int]], list[Picture]], groups: Sequence[list[int]], workers: int
) -> Generator[list[Picture], None, None]:
    """Threads are enough, since decoding and scaling release the interpreter's lock."""
    if not workers:
        yield from map(read, groups)
        return
    with ThreadPoolExecutor(workers) as pool:
        waiting: deque[Future[list[Picture]]] = deque()
        for group in groups:
            waiting.append(pool.submit(read, group))
            if len(waiting) > workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
