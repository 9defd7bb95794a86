"""Small datasets and batches built in memory."""

import json

import numpy as np
import torch
from PIL import Image

from tests.detectors.batches import small_spec
from tgrd.data.dataset import TRUE_LABEL, Dataset, offsets_of
from tgrd.data.detections import Detections
from tgrd.data.loading import Sample, collate
from tgrd.detectors.families import build


def dataset_of(classes, images, labelled=None, size=(100, 100)):
    """`images` holds, for each image, a list of (class name, box)."""
    boxes = np.array([box for image in images for _, box in image], dtype=np.float64).reshape(-1, 4)
    known = [[name in names for name in classes] for names in labelled or [classes] * len(images)]
    return Dataset(
        classes=tuple(classes),
        category_ids=tuple(range(len(classes))),
        files=np.array([f"{index}.png".encode() for index in range(len(images))]),
        image_ids=np.array([json.dumps(index).encode() for index in range(len(images))]),
        sizes=np.tile(np.array(size, dtype=np.int32), (len(images), 1)),
        digests=np.arange(len(images), dtype=np.uint64),
        labelled=np.array(known, dtype=bool),
        offsets=offsets_of([len(image) for image in images]),
        boxes=boxes,
        labels=np.array([classes.index(name) for image in images for name, _ in image], dtype=np.int32),
        areas=(boxes[:, 2:] - boxes[:, :2]).prod(axis=1),
        ignore=np.zeros(len(boxes), dtype=bool),
        scores=np.full(len(boxes), TRUE_LABEL, dtype=np.float32),
    )


def random_dataset(classes, images, seed):
    random = np.random.default_rng(seed)
    names = [random.choice(classes, random.integers(0, 4)).tolist() for _ in range(images)]
    return dataset_of(
        classes, [[(name, [slot, 0, slot + 9, 9]) for slot, name in enumerate(row)] for row in names]
    )


def contents(dataset):
    """For each image file, its (class name, box) pairs."""
    return {
        dataset.path(image).name: [
            (dataset.classes[label], box.tolist())
            for label, box in zip(
                dataset.labels[dataset.span(image)], dataset.boxes[dataset.span(image)], strict=True
            )
        ]
        for image in range(len(dataset))
    }


def detections_of(classes, rows):
    """`rows` holds (image, class name, score, box), in image order and best first."""
    images, names, scores, boxes = zip(*rows, strict=True)
    labels = np.array([classes.index(name) for name in names])
    return Detections(
        tuple(classes), np.array(images), np.array(boxes, dtype=float), np.array(scores), labels
    )


def noise_batch(sizes, seed=0):
    """Images of these heights and widths, each with one box of class 0."""
    random = np.random.default_rng(seed)
    torch.manual_seed(seed)
    return collate(
        [
            Sample(
                Image.fromarray(random.integers(0, 256, (height, width, 3), dtype=np.uint8)),
                np.array([[4.0, 4.0, 28.0, 28.0]]),
                np.zeros(1, dtype=np.int64),
                np.zeros(1, dtype=bool),
                index,
                index,
            )
            for index, (height, width) in enumerate(sizes)
        ]
    )


def tiny_detector(family, classes, **architecture):
    """With its family's own strides, so that pairs differ in them. Weights come from torch's generator."""
    own = {"backbone": "yolov8n"} if family == "yolo" else {"strides": None}
    return build(small_spec(family, classes, **architecture | own))
