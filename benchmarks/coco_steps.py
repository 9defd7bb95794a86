"""What a step of the `coco` preset computes on real COCO image sizes: its passes, padding and memory.

python benchmarks/coco_steps.py ANNOTATIONS.json [MORE.json ...]

Only the images' sizes are read. The baseline batches tall images apart from wide ones, as MMDetection does.
"""

import json
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from PIL import Image
from torch.nn import functional

from tgrd.config.params import parse_params
from tgrd.data.dataset import TRUE_LABEL, Dataset
from tgrd.data.loading import collate, fitted_sizes, sample_of
from tgrd.detectors.base import Spec
from tgrd.detectors.families import build
from tgrd.projects.render import load_preset
from tgrd.training.batches import TrainingBatches

TRAIN_2017 = 118_287  # images
CLASSES = tuple(map(str, range(80)))
SHRINK = 4  # passes do not depend on the scale, so they are counted on images with a quarter of the side


def dataset_of(sizes):
    """Each image has one box, over its upper left quarter."""
    count = len(sizes)
    return Dataset(
        CLASSES,
        CLASSES,
        *np.zeros((2, count), bytes),
        sizes=sizes,
        digests=np.zeros(count, np.uint64),
        labelled=np.ones((count, len(CLASSES)), bool),
        offsets=np.arange(count + 1),
        boxes=np.c_[np.zeros((count, 2)), sizes / 2],
        labels=np.zeros(count, np.int32),
        areas=sizes.prod(axis=1) / 4,
        ignore=np.zeros(count, bool),
        scores=np.full(count, TRUE_LABEL, np.float32),
    )


def padding(sizes):
    """The pixels that batches [steps, batch, 2] have beyond their images', in percent."""
    padded = (np.ceil(sizes.max(axis=1) / 32) * 32).prod(axis=1).sum() * sizes.shape[1]
    return 100 * (padded / sizes.prod(axis=2).sum() - 1)


def print_padding(name, data, train):
    batches, sizes = TrainingBatches(data, train, seed=0), fitted_sizes(data, train.image_size)
    ours = np.array([batches.images_at(step) for step in range(-(-len(data) // train.batch_size))])
    shuffled = np.random.default_rng(0).permutation(ours.flatten())
    two_groups = sorted(shuffled, key=lambda image: sizes[image, 0] >= sizes[image, 1])
    baseline = padding(sizes[np.reshape(two_groups, ours.shape)])
    print(f"| {name} | {padding(sizes[ours]):.1f}% | {baseline:.1f}% |")


def batch_at(data, images, image_size):
    sizes = fitted_sizes(data, image_size).tolist()
    return collate([sample_of(data, image, Image.new("RGB", sizes[image])) for image in images])


def convolutions(detector, batch):
    with mock.patch.object(functional, "conv2d", wraps=functional.conv2d) as convolution, torch.no_grad():
        detector.loss(detector.features(batch), batch)
    return convolution.call_count


def kept_bytes(detector, batch):
    """What a pass in bf16 keeps for its backward pass."""
    storages = {}

    def keep(tensor):
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor), torch.autocast("cpu"):
        detector.loss(detector.features(batch), batch)
    return sum(storages.values())


def main(files):
    images = {image["id"]: image for file in files for image in json.loads(Path(file).read_text())["images"]}
    sizes = np.array([(image["width"], image["height"]) for image in images.values()], np.int32)
    values = load_preset("coco")
    values["datasets"]["main"]["path"] = "coco"
    params, data = parse_params(values), dataset_of(sizes)
    train = params.train

    print("| Images | Padding | With only tall and wide apart |\n|---|---|---|")
    print_padding(f"These {len(data)}", data, train)
    drawn = np.random.default_rng(0).choice(sizes, TRAIN_2017)
    print_padding(f"{TRAIN_2017:,} drawn from them", dataset_of(drawn), train)

    small = tuple(side // SHRINK for side in train.image_size)
    batches = TrainingBatches(data, train, seed=0)
    steps = [batch_at(data, batches.images_at(step), small) for step in range(len(data) // train.batch_size)]
    mixed = max(steps, key=lambda batch: len({(-(-h // 32), -(-w // 32)) for h, w in batch.sizes}))
    largest = dataset_of(np.array([train.image_size[::-1]] * 2, np.int32))
    print("\n| Family | Convolutions, most mixed step | One image | Activations of the largest step, bf16 |")
    print("|---|---|---|---|")
    for family in ("retinanet", "fcos", "faster_rcnn", "gfl"):
        detector = build(Spec(family=family, classes=CLASSES, architecture=params.model, image_size=small))
        calls = [convolutions(detector, batch) for batch in (mixed, batch_at(data, [0], small))]
        single, pair = (kept_bytes(detector, batch_at(largest, range(n), train.image_size)) for n in (1, 2))
        whole = single + (pair - single) * (train.batch_size - 1)
        memory = f"{whole / 2**30:.1f} GiB, or {(pair - single) / 2**30:.2f} for each image"
        print(f"| {family} | {calls[0]} | {calls[1]} | {memory} |")


if __name__ == "__main__":
    main(sys.argv[1:])
