"""From image files to batches: scale, pad, and keep the boxes in step."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from PIL import Image

from tgrd.data import shared_memory
from tgrd.data.batch import NO_BOX, Batch, padded_side
from tgrd.data.dataset import Dataset
from tgrd.data.images import open_rgb

EVERYWHERE = (-1e6, -1e6, 1e6, 1e6)
# Every stream of batches passes through these. `tgrd doctor` adds one, to time a training and stop it.
TAPS: list[Callable[[Iterator[Batch]], Iterator[Batch]]] = []


@dataclass(frozen=True, eq=False)
class Sample:
    image: Image.Image
    boxes: np.ndarray  # [n, 4] in the image's pixels
    labels: np.ndarray  # [n]
    ignore: np.ndarray  # [n]
    index: int = 0
    seed: int = 0
    gaps: tuple[tuple[tuple[float, ...], np.ndarray], ...] = ()  # a box, and [K] what it is not labelled for


def fitted_size(size: Sequence[int], image_size: tuple[int, int]) -> tuple[int, int]:
    """Return the largest width and height of this shape whose shorter and longer side are within bounds."""
    scale = min(min(image_size) / min(size), max(image_size) / max(size))
    return max(1, round(size[0] * scale)), max(1, round(size[1] * scale))


def fitted_sizes(dataset: Dataset, image_size: tuple[int, int]) -> np.ndarray:
    """Return [N, 2] the `fitted_size` of every image."""
    distinct, which = np.unique(dataset.sizes, axis=0, return_inverse=True)
    fitted = [fitted_size(size, image_size) for size in distinct.tolist()]
    return np.array(fitted, dtype=np.int64).reshape(-1, 2)[which.reshape(-1)]


def load_image(dataset: Dataset, index: int, size: tuple[int, int]) -> Image.Image:
    return open_rgb(dataset.path(index), at_least=size).resize(size, Image.Resampling.BILINEAR)


def load_sample(dataset: Dataset, index: int, image_size: tuple[int, int]) -> Sample:
    size = fitted_size(dataset.sizes[index].tolist(), image_size)
    return sample_of(dataset, index, load_image(dataset, index, size))


def sample_of(dataset: Dataset, index: int, image: Image.Image) -> Sample:
    """Return a scaled copy of one of the dataset's images together with its labels."""
    rows = dataset.span(index)
    boxes = dataset.boxes[rows] * np.tile(image.size / dataset.sizes[index], 2)
    gaps = () if dataset.labelled[index].all() else ((EVERYWHERE, ~dataset.labelled[index]),)
    return Sample(image, boxes, dataset.labels[rows], dataset.ignore[rows], index, gaps=gaps)


def collate(samples: Sequence[Sample], at_least: tuple[int, int] = (0, 0)) -> Batch:
    """Pad the images to the size of the largest, or to the height and width `at_least` if that is more."""
    sizes = tuple((sample.image.height, sample.image.width) for sample in samples)
    padded = [padded_side(max(sides)) for sides in zip(*sizes, at_least, strict=True)]
    pixels = np.zeros((len(samples), *padded, 3), dtype=np.uint8)
    for row, sample in zip(pixels, samples, strict=True):
        row[: sample.image.height, : sample.image.width] = np.asarray(sample.image)
    return Batch(
        torch.from_numpy(pixels).permute(0, 3, 1, 2),
        sizes,
        *_padded_boxes(samples, [~sample.ignore for sample in samples], least=1),
        *_padded_boxes(samples, [sample.ignore for sample in samples], least=0),
        indices=tuple(sample.index for sample in samples),
        seeds=tuple(sample.seed for sample in samples),
        **_padded_gaps(samples),
    )


def _padded_gaps(samples: Sequence[Sample]) -> dict[str, torch.Tensor]:
    gaps = [(row, slot, *gap) for row, sample in enumerate(samples) for slot, gap in enumerate(sample.gaps)]
    if not gaps:
        return {}
    shape = len(samples), max(len(sample.gaps) for sample in samples)
    boxes, classes = np.zeros((*shape, 4), np.float32), np.zeros((*shape, len(gaps[0][3])), bool)
    for row, slot, box, unlabelled in gaps:
        boxes[row, slot], classes[row, slot] = box, unlabelled
    return {"gap_boxes": torch.from_numpy(boxes), "gap_classes": torch.from_numpy(classes)}


def _padded_boxes(
    samples: Sequence[Sample], masks: Sequence[np.ndarray], least: int
) -> tuple[torch.Tensor, torch.Tensor]:
    counts = [int(mask.sum()) for mask in masks]
    boxes = np.zeros((len(samples), max(least, *counts), 4), dtype=np.float32)
    labels = np.full(boxes.shape[:2], NO_BOX, dtype=np.int64)
    for row, (sample, mask, count) in enumerate(zip(samples, masks, counts, strict=True)):
        boxes[row, :count], labels[row, :count] = sample.boxes[mask], sample.labels[mask]
    return torch.from_numpy(boxes), torch.from_numpy(labels)


def batch_of(images: Sequence[Image.Image], image_size: tuple[int, int]) -> Batch:
    """Return a batch with no boxes, for prediction."""
    nothing = np.zeros((0, 4)), np.zeros(0, dtype=np.int64), np.zeros(0, dtype=bool)
    scaled = [
        image.resize(fitted_size(image.size, image_size), Image.Resampling.BILINEAR) for image in images
    ]
    return collate([Sample(image, *nothing, index) for index, image in enumerate(scaled)])


class PlainBatches(torch.utils.data.Dataset):
    """Every image once, unaugmented. Only images of one padded shape share a batch, so that an
    image's result does not depend on the batch size or on how batches are spread over processes."""

    def __init__(self, dataset: Dataset, image_size: tuple[int, int], batch_size: int) -> None:
        self.dataset, self.image_size = dataset, image_size
        by_shape: dict[tuple[int, ...], list[int]] = {}
        for index, size in enumerate(dataset.sizes.tolist()):
            shape = tuple(map(padded_side, fitted_size(size, image_size)))
            by_shape.setdefault(shape, []).append(index)
        self.groups = [
            same[start : start + batch_size]
            for same in by_shape.values()
            for start in range(0, len(same), batch_size)
        ]

    def __len__(self) -> int:
        return len(self.groups)

    def __getitem__(self, group: int) -> Batch:
        return collate([load_sample(self.dataset, index, self.image_size) for index in self.groups[group]])


def stream(
    batches: torch.utils.data.Dataset, keys: Iterable, device: torch.device, workers: int
) -> Iterator[Batch]:
    """`batches[key]` for each key, on the device, read ahead by worker processes."""
    loader = torch.utils.data.DataLoader(
        batches,
        batch_size=None,
        sampler=keys,
        num_workers=workers,
        collate_fn=shared_memory.pack,  # type: ignore[arg-type]  # with no batch_size it gets no list
        pin_memory=device.type == "cuda",
        generator=torch.Generator(),  # or the loader would draw from the global one
    )
    with shared_memory.explaining_lack():
        parcels = iter(loader)
    loaded: Iterator[Batch] = (shared_memory.unpack(parcel).to(device) for parcel in parcels)
    for tap in TAPS:
        loaded = tap(loaded)
    return loaded
