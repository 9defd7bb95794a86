import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image

from tests.made_up import random_dataset, tiny_detector
from tests.training import runs
from tgrd.common.errors import UserError
from tgrd.config.training import Train
from tgrd.data.loading import Sample
from tgrd.training.augment import augment
from tgrd.training.batches import TrainingBatches
from tgrd.training.objective import Objective
from tgrd.training.optimizer import Optimizer
from tgrd.training.schedule import Schedule, count_steps


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return runs.shapes(tmp_path_factory.mktemp("data"))


@pytest.mark.parametrize("runtime", [{"accumulate": 2}, {"workers": 2}])
def test_accumulation_and_workers_leave_the_weights(data, tmp_path, runtime):
    objective = Objective(tiny_detector("retinanet", data.classes, norm="group"))  # it normalises per image
    plain, _ = runs.trained(copy.deepcopy(objective), data, tmp_path, "plain")
    torch.testing.assert_close(
        runs.trained(objective, data, tmp_path, "other", **runtime)[0], plain, rtol=0, atol=1e-5
    )


def test_a_batch_that_cannot_be_divided_is_explained(data, tmp_path):
    with pytest.raises(UserError, match=r"train.batch_size \(4\) must be a multiple"):
        runs.trained(Objective(tiny_detector("fcos", data.classes)), data, tmp_path, "run", accumulate=3)


def test_a_non_finite_loss_names_the_step_and_the_images(data, tmp_path):
    objective = Objective(tiny_detector("retinanet", data.classes))
    next(objective.parameters()).data.fill_(float("nan"))
    with pytest.raises(UserError, match=r"step 1: the loss term '\w+' is nan on the images .*\d{6}\.jpg"):
        runs.trained(objective, data, tmp_path, "run")


def test_weights_that_the_last_step_spoils_are_not_kept(data, tmp_path):
    objective = Objective(tiny_detector("retinanet", data.classes))
    calls = []

    def spoil_the_last(gradient):
        calls.append(None)
        return gradient * float("nan") if len(calls) == 3 else gradient

    next(objective.parameters()).register_hook(spoil_the_last)
    with pytest.raises(UserError, match="weights that are not finite"):
        runs.trained(objective, data, tmp_path, "run")


def test_the_1x_schedule_equals_torchs():
    optimizer = torch.optim.SGD([torch.zeros(1)], lr=0.01)
    steps = torch.optim.lr_scheduler
    reference = steps.ChainedScheduler(
        [steps.LinearLR(optimizer, 0.001, total_iters=50), steps.MultiStepLR(optimizer, [800, 1100])]
    )
    schedule = Schedule(Train(warmup_steps=50), count_steps(12, 1600, Train()))
    assert schedule.steps == 1200
    for step in range(1200):
        assert schedule.lr(step) == pytest.approx(reference.get_last_lr()[0])
        optimizer.step()
        reference.step()


def test_parts_join_into_one_schedule_with_one_warm_up():
    settings = Train(schedule="cosine", warmup_steps=15)
    parts = [Schedule(settings, 10, before=10 * k, after=30 - 10 * k) for k in range(4)]
    joined = [part.lr(step) for part in parts for step in range(10)]
    assert joined == [Schedule(settings, 40).lr(step) for step in range(40)]


def test_the_weight_average_follows_its_formula():
    layer = torch.nn.Linear(1, 1, bias=False)
    optimizer = Optimizer(
        layer, Train(ema=0.3, momentum=0, weight_decay=0), torch.device("cpu"), torch.float32
    )
    weight = expected = layer.weight.item()
    for step, decay in enumerate([1 / 10, 2 / 11, 3 / 12, 0.3, 0.3]):
        optimizer.backward(layer.weight.sum())
        optimizer.step(step, lr=0.5)
        weight -= 0.5
        expected = decay * expected + (1 - decay) * weight
    optimizer.finish()
    assert layer.weight.item() == pytest.approx(expected)


def test_a_pass_has_every_image_and_at_most_one_batch_of_mixed_shapes():
    data = random_dataset(["a"], 50, 0)
    data = replace(data, sizes=np.random.default_rng(0).integers(50, 100, (50, 2)))
    batches = TrainingBatches(data, Train(batch_size=4), seed=1)
    passes = [np.stack([batches.images_at(step) for step in range(start, start + 13)]) for start in (0, 13)]
    assert not np.array_equal(*passes)
    for images in passes:
        assert set(images.flat) == set(range(50))
        wide = data.sizes[images, 0] >= data.sizes[images, 1]
        assert (wide.any(1) & ~wide.all(1)).sum() <= 1


@pytest.mark.parametrize("seed", range(20))
def test_boxes_follow_the_pixels(seed):
    image = Image.new("RGB", (80, 60))
    image.paste((255, 0, 0), (10, 20, 40, 45))
    sample = Sample(image, np.array([[10.0, 20, 40, 45]]), np.zeros(1, int), np.zeros(1, bool))
    moved = augment(sample, Train(zoom=0.4, shift=0.2), np.random.default_rng(seed))
    rows, columns = np.nonzero(np.asarray(moved.image)[..., 0] > 127)
    assert moved.boxes[0] == pytest.approx(
        [columns.min(), rows.min(), columns.max() + 1, rows.max() + 1], abs=1
    )
