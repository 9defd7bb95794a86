"""Which images share a batch, how they are padded, and how they get from the workers to the training."""

import os
import pickle
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image

from tests.made_up import random_dataset
from tests.source_dependencies import ROOT
from tgrd.config.training import Train
from tgrd.data import image_cache, shared_memory
from tgrd.data.loading import fitted_size, load_sample, stream
from tgrd.training.batches import TrainingBatches

CPU = torch.device("cpu")
SMALL = Train(image_size=(64, 128), batch_size=4, zoom=0.2)


def sized(sizes):
    return replace(random_dataset(["a"], len(sizes), 0), sizes=np.array(sizes, dtype=np.int32))


@pytest.fixture
def photos(tmp_path):
    random = np.random.default_rng(0)
    data = sized(random.integers(30, 100, (8, 2)))
    files = [tmp_path / f"{index}.png" for index in range(len(data))]
    for file, (width, height) in zip(files, data.sizes, strict=True):
        Image.fromarray(random.integers(0, 256, (height, width, 3), dtype=np.uint8)).save(file)
    return replace(data, files=np.array([os.fsencode(file) for file in files]))


@pytest.mark.parametrize("sizes", [[(96, 96)], [(640, 480), (320, 240)], [(1000, 1001), (500, 500)]])
def test_images_of_one_scaled_size_keep_the_order_that_finished_trainings_had(sizes):
    data = sized(sizes * 25)
    batches, steps = TrainingBatches(data, Train(image_size=(96, 96), batch_size=4), 3), -(-len(data) // 4)
    random = np.random.default_rng([3, 0, 1])
    order = np.resize(random.permutation(len(data)), 4 * steps)
    order = sorted(order, key=lambda image: data.sizes[image, 0] >= data.sizes[image, 1])
    wanted = random.permutation(np.reshape(order, (steps, 4)))
    assert np.array_equal([batches.images_at(steps + step) for step in range(steps)], wanted)


def test_like_shapes_share_a_batch_and_still_meet_other_images_in_each_pass():
    data = sized(np.random.default_rng(0).integers(300, 640, (1600, 2)))
    batches = TrainingBatches(data, Train(), seed=0)
    first, second = (np.array([batches.images_at(start + step) for step in range(100)]) for start in (0, 100))
    sizes = np.array([fitted_size(size, (800, 1333)) for size in data.sizes.tolist()])[first]
    padded = 16 * (np.ceil(sizes.max(axis=1) / 32) * 32).prod(axis=1).sum()
    assert padded / sizes.prod(axis=2).sum() < 1.05
    assert len(set(map(frozenset, first)) & set(map(frozenset, second))) < 5


def test_the_parts_of_a_batch_are_the_whole_batch_with_its_padding(photos):
    whole, split = (TrainingBatches(photos, SMALL, 0, parts) for parts in (1, 4))
    for step in range(2):
        assert torch.equal(torch.cat([split[step, part].pixels for part in range(4)]), whole[step, 0].pixels)


def test_what_a_worker_has_decoded_is_not_decoded_again(photos):
    wanted = [load_sample(photos, index, SMALL.image_size).image for index in range(len(photos))]
    batches = TrainingBatches(photos, SMALL.model_copy(update={"zoom": 0, "flip": 0}), 0)
    assert len(list(stream(batches, [(0, 0), (1, 0)], CPU, workers=1))) == 2
    shutil.rmtree(photos.path(0).parent)
    for batch in stream(batches, [(2, 0), (3, 0)], CPU, workers=1):
        for index, pixels, (height, width) in zip(batch.indices, batch.pixels, batch.sizes, strict=True):
            assert np.array_equal(pixels[:, :height, :width].permute(1, 2, 0), wanted[index])


def test_batches_are_the_same_with_no_cache_and_in_a_worker_that_is_not_forked(photos, monkeypatch):
    cached = TrainingBatches(photos, SMALL, 0)
    spawned = pickle.loads(pickle.dumps(cached))
    monkeypatch.setattr(image_cache, "_MOST_BYTES", 100)
    for step in range(4):
        wanted = TrainingBatches(photos, SMALL, 0)[step, 0]
        for found in (cached[step, 0], spawned[step, 0]):
            assert torch.equal(found.pixels, wanted.pixels) and torch.equal(found.boxes, wanted.boxes)


def test_without_shared_memory_the_same_batches_come_through_a_pipe(photos, monkeypatch):
    batches = TrainingBatches(photos, SMALL, 0)
    monkeypatch.setattr(shared_memory, "free_bytes", lambda: 0)
    (piped,) = stream(batches, [(0, 0)], CPU, workers=1)
    assert not piped.pixels.is_shared() and piped.pixels.stride() == batches[0, 0].pixels.stride()
    assert torch.equal(piped.pixels, batches[0, 0].pixels)


_COCO_SIZED = """
import sys, torch
from tgrd.config.training import Train
from tgrd.data.dataset import Dataset
from tgrd.data.loading import stream
from tgrd.training.batches import TrainingBatches

batches = TrainingBatches(Dataset.load(sys.argv[1]), Train(), 0)
print(len(list(stream(batches, [(step, 0) for step in range(4)], torch.device("cpu"), workers=2))))
"""


@pytest.mark.slow
@pytest.mark.parametrize(("options", "printed"), [("size=64m", "4\n"), ("ro", "")])
def test_dockers_shared_memory_does_not_hang_the_loader(photos, tmp_path, options, printed):
    private = ["unshare", "--mount", "sh", "-c", f'mount -t tmpfs -o {options} shm /dev/shm && "$@"', "sh"]
    if not shutil.which("unshare") or subprocess.run([*private, "true"]).returncode:
        pytest.skip("this user may not mount a /dev/shm of their own")
    photos.save(tmp_path / "data.npz")
    command = [*private, sys.executable, "-c", _COCO_SIZED, tmp_path / "data.npz"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=100)
    assert done.stdout == printed and done.stderr.count("--shm-size") == 1
