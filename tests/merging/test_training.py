"""The batches and the soft losses of a merge."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests.detectors.batches import small_spec
from tests.importing.cases import COLOURS, draw_dataset
from tests.made_up import dataset_of, noise_batch, tiny_detector
from tests.merging.made_up import edit, merge_project_of, models, run_until
from tgrd.config.params import load_params
from tgrd.config.training import Train
from tgrd.data.batch import NO_BOX
from tgrd.detectors.families import build
from tgrd.detectors.yolo.loss import Grid
from tgrd.merging.methods.graft.cutting import candidates
from tgrd.merging.planning import timing
from tgrd.merging.project.inputs import Inputs
from tgrd.merging.settings import Merge, Recipe
from tgrd.merging.training.blending import blend, start_of
from tgrd.merging.training.mixing import MixedBatches, image_weights
from tgrd.merging.training.objective import OutputDistillation
from tgrd.merging.training.rates import rows_of
from tgrd.merging.training.soft_targets import SoftTargets
from tgrd.readers.source import read_source
from tgrd.training.optimizer import Optimizer

BOX = [0, 0, 9, 9]


def test_small_datasets_and_rare_classes_are_not_swamped():
    data = dataset_of(["common", "rare"], [[("rare", BOX)]] * 4 + [[("common", BOX)]] * 421)
    weights = image_weights(data, np.repeat([0, 1], [400, 25]))
    assert weights[400:].sum() == pytest.approx(5 / (20 + 5))
    assert weights[0] / weights[4] == pytest.approx(4)


def test_a_mosaics_boxes_lie_on_their_objects(tmp_path):
    data = read_source(draw_dataset(tmp_path, count=6)).splits["train"]
    settings = Train(image_size=(64, 64), batch_size=8, flip=0.5, zoom=0.3, shift=0.1)
    batches, seen = MixedBatches(data, settings, 0, 1, weights=np.full(6, 1 / 6), mosaic=0.5), 0
    for step in range(4):
        batch = batches[step, 0]
        for image, slot in (batch.labels != NO_BOX).nonzero().tolist():
            x, y = batch.boxes[image, slot].view(2, 2).mean(0).int().tolist()
            assert batch.pixels[image, :, y, x].tolist() == pytest.approx(
                COLOURS[batch.labels[image, slot]], abs=25
            )
            seen += 1
    assert seen > 50


def test_the_soft_losses_follow_their_formula():
    torch.manual_seed(0)
    logits, regression, wanted = torch.randn(1, 4, 2), torch.randn(1, 4, 64), torch.randn(1, 4, 64)
    scores, weights = torch.rand(1, 4, 2) * 0.9 + 0.05, torch.tensor([1.0, 0.0]).expand(1, 4, 2)
    targets = SoftTargets(scores, weights, scores[None, ..., 0], [wanted])
    losses = targets.losses(logits, regression, Grid.of({8: torch.zeros(1, 1, 2, 2)}))
    p, q = scores[0, :, 0].numpy(), logits[0, :, 0].sigmoid().numpy()
    assert losses["soft_class"] == pytest.approx(-(p * np.log(q) + (1 - p) * np.log(1 - q)).sum() / p.sum())
    sides = [torch.distributions.Categorical(logits=bins.view(4, 4, 16)) for bins in (wanted, regression)]
    divergence = torch.distributions.kl_divergence(*sides).mean(1).numpy()
    assert losses["soft_box"] == pytest.approx(3 * (p * divergence).sum() / p.sum(), rel=1e-5)


@pytest.mark.parametrize(("family", "rows"), [("fcos", [[2]]), ("faster_rcnn", [[3], [12, 13, 14, 15]])])
def test_only_the_new_classs_rows_learn_faster(family, rows):
    detector = tiny_detector(family, "abc")
    layers = rows_of(detector, ["c"])
    assert [mask.nonzero()[:, 0].tolist() for mask in layers.values()] == rows
    layer = next(iter(layers))
    before = layer.bias.detach().clone()
    objective = OutputDistillation(detector, [], Recipe(new_rows=20), new=["c"])
    optimizer = Optimizer(
        objective, Train(optimizer="adamw", weight_decay=0), torch.device("cpu"), torch.float32
    )
    optimizer.backward(layer.bias.sum())
    optimizer.step(0, 0.01)
    assert (before - layer.bias).tolist() == pytest.approx([0.01] * rows[0][0] + [0.2], abs=1e-4)


def test_the_middle_of_a_true_box_is_no_gap_for_a_class_that_it_excludes():
    gaps = {
        "gap_boxes": torch.tensor([[[0.0, 0, 64, 64]]]),
        "gap_classes": torch.tensor([[[False, True, True]]]),
    }
    exclusive = torch.tensor([[0, 1, 0], [1, 0, 0], [0, 0, 0]]).bool()
    batch = replace(noise_batch([(64, 64)]), exclusive=exclusive, **gaps)  # class 0 from 4 to 28
    found = batch.unlabelled(torch.tensor([[16.0, 16], [5, 5]]))
    assert found[0].tolist() == [[False, False, True], [False, True, True]]


def test_blending_moves_all_but_the_new_rows_back():
    base = tiny_detector("fcos", "ab")
    student = base.with_classes("abc")
    before = {name: weight.clone() for name, weight in student.named_parameters()}
    start = start_of(student)
    for weight in student.parameters():
        weight.data += 1
    blend(start, 0.25, rows_of(student, ["c"]))
    for name, weight in student.named_parameters():
        moved = (weight - before[name]).reshape(len(weight), -1).mean(1).tolist()
        assert moved == pytest.approx(
            [0.75, 0.75, 1] if "cls_logits" in name else [0.75] * len(moved), abs=1e-5
        )


def test_no_branch_reads_a_layer_that_gives_a_tuple_as_yolov9es_do(tmp_path):
    tuple_layer, fusing = [2, 1, "CBLinear", [[16]]], [[3, 4], 1, "CBFuse", [[0]]]
    table = {
        "backbone": [*[[-1, 1, "Conv", [16, 3, 2]]] * 3, tuple_layer, [2, 1, "Conv", [16, 3, 1]], fusing],
        "head": [[-1, 1, "Conv", [16, 3, 1]], [[6], 1, "Detect", ["nc"]]],
    }
    model = build(small_spec("yolo", backbone="yolo").model_copy(update={"yolo": {"table": table}})).eval()
    images = read_source(draw_dataset(tmp_path, count=4)).splits["train"]
    assert [cut.branch.cut for cut in candidates(model, model, images, budget=2.0)] == [7, 3, 2, 1]


def test_a_recipe_keeps_its_own_defaults_for_the_keys_that_are_left_out():
    given = Merge.model_validate({"distil": {"anchor": 5}}).distil
    assert given == Merge().distil.model_copy(update={"drift": 5}) and given.blend > 0


@pytest.mark.parametrize(("workers", "wanted"), [(0, 1 + 16), (4, 16 / 4), (32, 1)])
def test_the_expected_time_counts_the_wait_for_images(workers, wanted, files, tmp_path, monkeypatch):
    """By a made-up clock, a step computes for a second, and each of its 16 images takes another to load."""
    project = merge_project_of(
        tmp_path / "project", models(files, "first"), [files / "squares"], batch_size=16
    )
    edit(project, {"runtime": {"workers": workers}, "merge": {"small": {"steps": [100, 100]}}})
    monkeypatch.chdir(run_until(project, "label"))
    inputs, clock, compose = Inputs(load_params()), [0], MixedBatches._compose

    def slowly(*arguments):
        clock[0] += 1
        return compose(*arguments)

    monkeypatch.setattr(MixedBatches, "_compose", slowly)
    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    monkeypatch.setattr(timing, "_step", lambda *_: 1)
    job = inputs.job_with_images()
    seconds, _ = timing.seconds_left(
        job, [timing.Workload(job.settings.small, 8, job.base, 1)], 0, inputs.params
    )
    assert seconds == pytest.approx(100 * wanted, abs=15)
