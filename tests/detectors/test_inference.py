"""`detect` and the folded twin, against the plain network."""

import threading

import numpy as np
import pytest
import torch
from PIL import Image

from tests.importing.cases import assert_same_detections, lively_detector, photo
from tgrd.detectors.base import Picture
from tgrd.detectors.inference import detect
from tgrd.detectors.yolo.folding import folded
from tgrd.readers.source import read_source
from tgrd.runtime.processes import World

CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def yolo():
    return lively_detector("yolo", (160, 160), backbone="yolov8n")


def photos(folder, sizes, suffix="png"):
    for seed, size in enumerate(sizes):
        photo(*size, seed).save(folder / f"{seed}.{suffix}")
    (dataset,) = read_source(folder).splits.values()
    return dataset


def rows(found):
    return list(zip(found.labels.tolist(), found.scores.tolist(), found.boxes.tolist(), strict=True))


def assert_as_each_alone(found, model, dataset):
    for index in range(len(dataset)):
        (alone,) = model.find([Picture(Image.open(dataset.path(index)))])
        assert_same_detections(rows(found.take(found.images == index)), rows(alone))


@pytest.mark.parametrize(("threads", "workers"), [(1, 0), (1, 2), (2, 0)])
def test_a_dataset_gives_what_each_image_gives_alone(yolo, tmp_path, monkeypatch, threads, workers):
    dataset = photos(tmp_path, [(200, 120), (96, 160), (208, 120), (160, 160)])
    readers, open_image, before = set(), type(yolo).open_image, torch.get_num_threads()

    def watched(*arguments):
        readers.add(threading.current_thread())
        return open_image(*arguments)

    monkeypatch.setattr(type(yolo), "open_image", watched)
    torch.set_num_threads(threads)
    try:
        found = detect(yolo, dataset, World(CPU, workers))
        assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert (threading.current_thread() in readers) == ((threads, workers) == (1, 0))
    assert_as_each_alone(found, yolo, dataset)


@pytest.mark.parametrize("share", [0.02, 0.5])
def test_the_folded_twin_finds_the_same(yolo, share):
    pictures = [Picture(photo(160, 96, seed)) for seed in range(2)]
    batch = yolo.frame([picture.image for picture in pictures], (160, 160)).batch
    threshold = yolo.outputs(yolo.features(batch))[0].amax(-1).sigmoid().quantile(1 - share).item() - 1e-4
    expected = yolo.find(pictures, threshold)
    assert len(expected[1].scores)
    for ours, plain in zip(folded(yolo).find(pictures, threshold), expected, strict=True):
        assert_same_detections(rows(ours), rows(plain), least=0)


def test_training_the_folded_twin_gives_the_model_its_own_gradients(yolo):
    model, batch = yolo.with_classes(yolo.classes).eval(), yolo.frame([photo(96, 64)], (96, 96)).batch
    weights = list(model.network.model[:2].requires_grad_().parameters())
    plain, ours = (
        torch.autograd.grad(network.maps(batch, 2)[1].square().mean(), weights)
        for network in (model, folded(model, is_trained=True))
    )
    torch.testing.assert_close(ours, plain, rtol=1e-3, atol=1e-5)


def test_weights_that_change_without_a_trace_are_seen(yolo, tmp_path):
    model, dataset = yolo.with_classes(yolo.classes).freeze(), photos(tmp_path, [(160, 96)])
    before = detect(model, dataset, World(CPU))
    model.network.model[0].bn.bias.data.add_(0.1)
    after = detect(model, dataset, World(CPU))
    assert not np.allclose(before.scores[:10], after.scores[:10], atol=1e-3)
    assert_as_each_alone(after, model, dataset)


def test_a_large_jpeg_is_decoded_reduced_and_its_boxes_are_in_its_own_pixels(yolo, tmp_path, monkeypatch):
    dataset, decoded = photos(tmp_path, [(2560, 1536)], "jpg"), []
    load = Image.Image.load
    monkeypatch.setattr(Image.Image, "load", lambda image: decoded.append(image.width) or load(image))
    for model, width in ((yolo, 1280), (lively_detector("fcos"), 320)):
        decoded.clear()
        found = detect(model, dataset, World(CPU))
        assert max(decoded) == width
        (small,) = model.find([Picture(model.open_image(dataset.path(0), (2560, 1536)))])
        np.testing.assert_allclose(found.boxes[0], small.boxes[0] * 16, atol=0.1)
