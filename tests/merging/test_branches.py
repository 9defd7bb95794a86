"""Small branches, choosing among branches, and the limit on compute."""

import copy
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.flop_counter import FlopCounterMode

from tests.importing.cases import assert_same_detections
from tests.made_up import dataset_of
from tests.merging.made_up import (
    IMAGES,
    SHOWN,
    lively,
    merge_project_of,
    models,
    rows_of,
    run_until,
    saved,
)
from tests.projects.running import read
from tgrd import api
from tgrd.common.errors import UserError
from tgrd.config.method import Label
from tgrd.config.training import Train
from tgrd.data.batch import NO_BOX
from tgrd.data.loading import batch_of
from tgrd.importing.any import load_teacher
from tgrd.merging.checking.classes import Checked
from tgrd.merging.checking.stock import check_stock
from tgrd.merging.job import Images, Job
from tgrd.merging.methods.graft import method as graft
from tgrd.merging.methods.graft.choosing import Candidate, choose
from tgrd.merging.methods.graft.cutting import own_branch
from tgrd.merging.methods.graft.pruning import Moments, start
from tgrd.merging.methods.graft.safeguard import is_as_good, is_near
from tgrd.merging.methods.graft.scoring import detect_branches, detect_donor
from tgrd.merging.methods.graft.small import is_fine_tune, needed_strides, small_branch
from tgrd.merging.methods.graft.teaching import Course
from tgrd.merging.models.grafted import Grafted
from tgrd.merging.models.joined import Joined
from tgrd.merging.models.stock_file import write_ultralytics
from tgrd.merging.models.stock_network import stock_network
from tgrd.merging.planning.cost import branch_flops, flops, widening
from tgrd.merging.project.background import read_backgrounds
from tgrd.merging.settings import Merge, Recipe
from tgrd.merging.training.backgrounds import DRAWN, PHOTO, Backgrounds, dead_leaves
from tgrd.merging.training.decoys import class_chances, make_decoys
from tgrd.merging.training.mixing import MixedBatches, canvas_of
from tgrd.merging.training.objective import RecipeObjective
from tgrd.readers.source import read_source
from tgrd.runtime.processes import World

pytestmark = pytest.mark.xdist_group("merges")
CPU = World(torch.device("cpu"))


@pytest.mark.parametrize("kind", ["yolov8n", "yolo11n", "yolo26n"])
@torch.no_grad()
def test_a_small_branch_starts_as_the_head_and_runs_in_stock_at_its_price(kind, tmp_path):
    trunk, batch = lively(kind, "ab").eval(), batch_of(IMAGES[:1] * 2, (96, 96))
    whole = small_branch(trunk, "ba", [16, 32], compute=9, stages=1)
    with_neck = small_branch(trunk, "ab", [8, 16, 32], compute=9, stages=1, neck=6)
    narrow = small_branch(trunk, "ac", [8, 16, 32], compute=0.05, stages=2, neck=2, widest=0.5)
    start([whole, with_neck, narrow], [batch])
    outputs = with_neck.branch.detector.outputs(with_neck.branch(trunk.maps(batch)))
    torch.testing.assert_close(outputs, trunk.outputs(trunk.features(batch)), atol=0.01, rtol=0.01)
    features = whole.branch(trunk.maps(batch))
    cells = sum(level[0, 0].numel() for level in features.values())
    logits, boxes = (output[:, -cells:] for output in trunk.outputs(trunk.features(batch)))
    torch.testing.assert_close(
        whole.branch.detector.outputs(features), (logits.flip(-1), boxes), atol=0.01, rtol=0.01
    )

    classes, names = ["a", "b", "c"], [None, "b", "a", "c"]
    merged = Joined.of_named([(Grafted.of(trunk, [narrow.branch]), names)], classes)
    with FlopCounterMode(display=False) as counter:
        stock_network(copy.deepcopy(merged)).eval()(torch.zeros(1, 3, 96, 96))
    price = (
        flops(trunk)
        + branch_flops(narrow.branch, trunk)
        + widening(merged.parts[0], names, classes, (96, 96))
    )
    assert counter.get_total_flops() == pytest.approx(price, rel=0.002)
    write_ultralytics(merged, tmp_path / "merged.pt")
    IMAGES[0].save(tmp_path / "image.png")
    stock = check_stock(tmp_path / "merged.pt", merged, [(trunk, ["b"])], [tmp_path / "image.png"] * 4)
    assert stock["differs"] == [] and stock["compared"] > 0
    again = load_teacher(saved(merged, tmp_path / "merged.safetensors"))
    assert_same_detections(rows_of(merged, IMAGES[0]), rows_of(again, IMAGES[0]))


def test_the_neck_is_copied_from_its_finest_level_and_only_for_several_levels():
    """The numbers are those of the layers in Ultralytics' yolov8.yaml."""
    trunk = lively("yolov8n", "ab")

    def copied(strides, stages, neck):
        return sorted(small_branch(trunk, "c", strides, 0.05, stages, neck).copies)

    assert copied([8, 16, 32], 0, 1) == [15] and copied([8, 16, 32], 0, 6) == list(range(12, 22))
    assert copied([8, 16, 32], 0, 2) == [15, 16]
    assert copied([16, 32], 0, 4) == list(range(12, 19))
    assert copied([8, 16, 32], 1, 0) == [7, 8, 9] == copied([32], 1, 6)


def fine_tune_of(model, classes):
    """Every weight is moved by a fifth of its layer's size."""
    torch.manual_seed(0)
    donor = model.with_classes(classes)
    for weight in donor.network.model[model.backbone_depth :].parameters():
        weight.data += (
            0.2 * weight.data.norm() / weight.numel() ** 0.5 * torch.randn_like(weight) * weight.requires_grad
        )
    return donor.eval()


@torch.no_grad()
def test_a_small_branch_starts_as_its_donor_if_that_is_a_fine_tune_of_the_first_model():
    first, batch = lively("yolov8n", "ab").eval(), batch_of(IMAGES[:1] * 2, (96, 96))
    donor = fine_tune_of(first, "cd")
    assert is_fine_tune(donor, first)
    assert not any(is_fine_tune(lively(kind, "cde"), first) for kind in ("yolov8n", "yolo11n", "fcos"))
    small = small_branch(donor, "cd", [8, 16, 32], compute=9, stages=0, neck=6)
    start([small], [batch])
    outputs = small.branch.detector.outputs(small.branch(first.maps(batch)))
    torch.testing.assert_close(outputs, donor.outputs(donor.features(batch)), atol=0.02, rtol=0.02)
    assert not torch.allclose(outputs[1], first.outputs(first.features(batch))[1], atol=0.1)


@given(st.integers(4, 200_000), st.integers(4, 2000))
@settings(derandomize=True, deadline=None, database=None)
def test_the_parts_of_a_training_add_up_and_none_ends_before_the_least(steps, least):
    def count(part):
        return (
            Merge()
            .schedule(Recipe(passes=steps, steps=(least, 10**6)), Train(batch_size=100), "yolo", 100, part)
            .steps
        )

    assert count("trial") + count("rest") == count("whole") == max(steps, least)
    assert count("early") + count("late") == count("rest") and count("late") >= 0
    assert count("trial") + count("early") >= least


def test_pruning_keeps_one_of_each_set_of_channels_that_repeat_each_other():
    torch.manual_seed(0)
    sources = torch.randn(4, 3, 8, 8)
    maps, moments = sources[:, [0, 0, 1, 1, 1, 2]] * torch.arange(1, 7).view(-1, 1, 1), Moments()
    moments.add(maps)
    kept = moments.best(3)
    restored = torch.einsum("ak,bkhw->bahw", moments.restoring(kept), maps[:, kept])
    torch.testing.assert_close(restored, maps, atol=0.02, rtol=0.01)


def test_a_level_goes_only_if_no_class_needs_it():
    trunk = lively("yolo", "ab")

    def strides(**sides):
        data = dataset_of(
            list(sides), [[(name, [0, 0, side, 90]) for name, own in sides.items() for side in own]]
        )
        return needed_strides(trunk, replace(data, sizes=np.array([[192, 192]])))  # halved for the model

    assert strides(large=[100] * 20 + [8]) == [16, 32]  # the height is the shorter side
    assert strides(middling=[60]) == [8, 16, 32]  # 30 px spans nearly two cells of 16, but is small
    assert strides(large=[100] * 99, small=[40]) == [8, 16, 32]


def candidates_of(aps, noise=0.0):
    """`aps` are by price. Every branch is small, shares a noise of 20 AP, and has this much of its own."""
    random = np.random.default_rng(0)
    shared = random.normal(0, 20, 1000)
    return [
        Candidate(
            None,
            price,
            small=object(),
            ap=ap,
            resampled=None if ap is None else ap + shared + random.normal(0, noise, 1000),
        )
        for price, ap in aps.items()
    ]


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.dictionaries(st.integers(1, 30), st.integers(0, 8), min_size=1), min_size=1, max_size=3),
    st.integers(0, 3),
    st.integers(0, 90),
)
def test_a_limit_is_kept_and_only_ever_makes_branches_cheaper(lessons, noise, spare):
    tried = [candidates_of(own, noise) for own in lessons]
    room = sum(map(min, lessons)) + spare
    free, limited = ([candidate.price for candidate in choose(tried, 1, most)] for most in (np.inf, room))
    assert sum(limited) <= room and (limited == free or sum(free) > room)
    assert all(price <= unlimited for price, unlimited in zip(limited, free, strict=True))


@pytest.mark.parametrize(
    ("aps", "noise", "price"),
    [
        ([40, 49.2, 50], 0, 2),  # within a point of the best
        ([40, 48.8, 50], 0, 3),  # the test is paired, so the noise that they share hides nothing
        ([40, 46, 50], 1, 3),  # a lead of 4 is 2.8 standard deviations
        ([40, 46, 50], 3, 2),  # and here 0.9
        ([40, 46, 50], 9, 1),
        ([None, None, None], 0, 3),  # nothing was measured
    ],
)
def test_a_larger_branch_is_taken_only_for_a_lead_beyond_noise(aps, noise, price):
    assert choose([candidates_of(dict(enumerate(aps, 1)), noise)], 1, np.inf)[0].price == price


@pytest.mark.parametrize(("full_ap", "is_taken"), [(53, False), (54.5, True)])
def test_the_full_branch_is_taken_only_for_a_lead_of_five(monkeypatch, full_ap, is_taken):
    images = Images(dataset_of(["a", "b", "new"], [[("new", [0, 0, 9, 9])]] * 4), Label())
    job = Job({"first": lively("yolov8n", "ab")}, Merge(), new_classes=["new"], images=images)
    (lesson,), aps = graft.outline(job)[0].lessons, [42, 46, 49, full_ap]

    def scored(_, candidates):
        for candidate in candidates:
            candidate.ap = aps.pop(0)
            candidate.resampled = np.full(10, candidate.ap)

    monkeypatch.setattr(Course, "_try", scored)
    tried = Course(job, lesson, SimpleNamespace(world=CPU, seed_for=len)).begin()
    assert not aps and choose([tried], 1, np.inf) == [tried[3 if is_taken else 2]]


def test_the_lesson_that_loses_least_for_what_it_saves_steps_down():
    needy, easy = (candidates_of({1: low, 5: 50}) for low in (20, 45))
    assert [candidate.price for candidate in choose([needy, easy], 1, 6)] == [5, 1]


@pytest.mark.parametrize(
    ("classes", "interval", "wanted"),
    [
        ([("AP", 50, 48.5, 99)], [-2, -1], True),
        ([("AP", 50, 47, 99)], [-5, -1], False),
        ([("AP", 50, 47, 99)], [-7, 1], True),  # it may be chance
        ([("AP", 50, 45, 99)], [-11, 1], False),
        ([("AP", 50, 70, 99), ("AP", 30, 10, 99)], [-3, 3], False),  # the mean hides a class
        ([("AP", 50, 70, 99), ("AP", 30, 10, 3)], [-3, 3], True),
        ([("AP", 50, 70, 3), ("AP", 30, 10, 3)], [-3, 3], True),
        ([("agreement", 100, 75, 99)], None, True),
        ([("agreement", 100, 40, 3)], None, False),
        ([("unchecked", None, None, 0)], None, True),
    ],
)
def test_when_a_branch_is_near_its_donor(classes, interval, wanted):
    entries = [dict(zip(("measure", "before", "after", "checked_on"), own, strict=True)) for own in classes]
    assert is_near(Checked(dict(enumerate(entries)), interval), 1) == wanted


@pytest.mark.parametrize(
    ("changes", "wanted"), [([-1, -0.9], True), ([-1, -1.2], False), ([5, -2.9], True), ([5, -3], False)]
)
def test_a_training_ends_early_only_if_neither_the_mean_nor_a_class_fell(changes, wanted):
    entries = [{"measure": "AP", "before": 50, "after": 50 + change} for change in changes]
    assert is_as_good(Checked(dict(enumerate(entries))), 1) == wanted


def test_a_donor_is_scored_as_its_branch_is(files):
    """With the trunk's own upper layers, the branch is the donor."""
    donor, images = lively("yolo", "cde"), read_source(files / "photos").splits["train"]
    theirs = detect_donor(donor, images, CPU)
    (ours,) = detect_branches(donor, [own_branch(donor)], images, CPU)
    assert np.bincount(theirs.images).min() > 100
    np.testing.assert_allclose(np.sort(ours.scores), np.sort(theirs.scores), atol=1e-5)


def test_an_eighth_of_the_images_are_backgrounds_with_no_box(files):
    data = read_source(files / "squares").splits["train"]
    options = {"weights": np.full(len(data), 1 / len(data)), "mosaic": 0, "backgrounds": Backgrounds(0.125)}
    batches = MixedBatches(data, Train(image_size=(64, 64), batch_size=4), 0, 1, **options)
    empty = torch.cat([(batches[step, 0].labels == NO_BOX).all(1) for step in range(4)])
    assert empty.nonzero()[:, 0].tolist() == [7, 15]
    assert not batches[1, 0].pixels[3].equal(batches[3, 0].pixels[3])


def test_decoys_show_the_first_model_the_class_that_is_asked_for_and_reach_a_batch_unchanged(files):
    model, random = lively("yolo", "ab").freeze(), np.random.default_rng(0)

    def logits(images):
        return model.outputs(model.features(batch_of(images, (96, 96))))[0].topk(20, 1).values.mean((0, 1))

    plain = logits([dead_leaves((96, 64), random) for _ in range(4)])
    for asked in (0, 1):
        decoys = make_decoys(model, np.eye(2)[asked], (96, 64), 4, random, CPU)
        gains = logits(decoys) - plain
        assert gains[asked] > max(0.5, gains[1 - asked])

    data = read_source(files / "squares").splits["train"]
    decoy = dead_leaves(canvas_of(data, (64, 64)), random)
    options = {"weights": np.full(len(data), 1 / len(data)), "backgrounds": Backgrounds(0.5, decoys=[decoy])}
    batch = MixedBatches(data, Train(image_size=(64, 64), zoom=0.3), 0, 1, mosaic=1, **options)[0, 0]
    is_decoy = [np.array_equal(image.permute(1, 2, 0), decoy) for image in batch.pixels]
    assert batch.indices[1::2] == (DRAWN,) * 8 and 3 <= sum(is_decoy[1::2]) < 8 and not any(is_decoy[::2])


def test_decoys_are_made_in_groups_and_are_the_same_for_any_number_of_processes(monkeypatch):
    model, groups, shares = lively("yolo", "ab").freeze(), [], []
    model.network.model[0].register_forward_hook(lambda _, __, maps: groups.append(len(maps)))
    monkeypatch.setattr("tgrd.merging.training.decoys._PIXELS", 1)  # as for large images

    def made(world):
        return make_decoys(model, np.array([0.5, 0.5]), (64, 64), 5, np.random.default_rng(0), world, 2)

    alone = made(CPU)
    assert groups == [2] * 28 + [1] * 14
    monkeypatch.setattr(World, "gather", lambda _, items: shares.extend(items) or shares)
    _, shared = (made(replace(CPU, rank=rank, size=2)) for rank in (1, 0))
    assert shared == alone and len(groups) == 2 * 42


def test_no_decoy_shows_a_class_that_is_being_learned():
    model, batches = lively("yolo", "cde").freeze(), [batch_of(IMAGES, (96, 96))]
    chances = class_chances(model, batches, ["d", "new"])
    assert chances[1] == 0 and chances.sum() == pytest.approx(1) and chances[[0, 2]].min() >= 0.25
    assert class_chances(model, batches, list("cde")) is None


@pytest.mark.parametrize(("done", "wanted"), [(0, [0, 0, 0]), (0.25, [0, 5, 2]), (0.9, [0, 10, 4])])
@torch.no_grad()
def test_a_margin_grows_on_backgrounds_alone_and_leaves_the_model_as_it_was(done, wanted):
    model = lively("yolo26n", "ab").eval()
    batch = replace(batch_of(IMAGES[:1] * 3, (96, 96)), indices=(0, DRAWN, PHOTO))
    features = model.features(batch)

    def both_heads():
        return torch.stack([model.outputs(features, one_to_one)[0] for one_to_one in (False, True)])

    before = both_heads()
    with RecipeObjective(model, [], Recipe(margin=10), None).margins(model, batch, done):
        torch.testing.assert_close(both_heads(), before + torch.tensor(wanted).view(3, 1, 1))
    assert both_heads().equal(before)


def test_a_limits_room_is_used_and_a_trial_is_planned_only_for_a_choice():
    first = lively("yolov8n", "ab")
    images = Images(dataset_of(["a", "b", "new"], [[("new", [0, 0, 9, 9])]] * 4), Label())

    def planned(**settings):
        job = Job({"first": first}, Merge(**settings), new_classes=["new"], images=images)
        plan, trainings = graft.outline(job)
        parts = [training.part for training in trainings if training.is_certain]
        return [1 + price / job.first_flops for price in plan.lessons[0].small_prices], parts

    costs, parts = planned()
    assert len(costs) == 3 and parts == ["trial", "rest"]
    assert len(planned(branch_sizes=[[0.05, 1, 0], [0.05, 0, 6]])[0]) == 2  # a user's own are all tried
    assert planned(compute=costs[0] + 0.001) == (costs[:1], ["whole"]) and planned(branch_sizes=[])[0] == []
    narrowed, _ = planned(compute=costs[1] - 0.001)
    assert costs[0] == narrowed[0] < narrowed[1] < costs[1] - 0.001


def test_a_fine_tunes_whole_neck_waits_in_reserve_behind_a_size_with_half_a_head():
    first = lively("yolov8n", "ab")

    def planned(donor, large=0, **settings):
        boxes = [("new", [0, 0, 9, 9])] * 20 + [("new", [0, 0, 900, 900])] * large
        images = Images(dataset_of(["a", "b", "new"], [boxes] * 4), Label())
        job = Job({"first": first, "donor": donor}, Merge(**settings), images=images)
        (lesson,) = graft.outline(job)[0].lessons
        return [[size for size, _ in priced] for priced in (lesson.smalls, lesson.reserves)]

    donor, usual = fine_tune_of(first, ["new"]), [(0.05, 0, 0), (0.05, 0, 1), (0.05, 0, 6)]
    donor.network.model[0].conv.weight.data *= 1.01  # or its branch needs no training
    trial = [usual[0], Merge().donor_size]
    assert planned(donor) == [trial, usual[2:]] and planned(donor, compute=1.25) == [trial, []]
    assert planned(donor, compute=1.17) == [usual[:2], []]
    assert planned(donor, donor_size=None) == planned(lively("yolo11n", ["new"])) == [usual, []]
    assert planned(donor, branch_sizes=usual) == planned(donor, large=5) == [usual, []]
    assert planned(donor, large=1) == [trial, usual[2:]]
    head = small_branch(donor, ["new"], [8, 16, 32], *trial[1]).branch.detector.head
    assert [tower[0].conv.out_channels for tower in head.cv2] == [32] * 3  # yolov8n's have 64


def test_an_improved_class_gets_a_whole_head_unless_the_limit_forbids_it():
    first = lively("yolov8n", "ab")
    boxes = [("a", [0, 0, 9, 9]), ("new", [0, 0, 9, 9])]
    images = Images(dataset_of(["a", "b", "new"], [boxes] * 4), Label())

    def narrowed(new=(), **settings):
        job = Job({"first": first}, Merge(improve=["a"], **settings), new_classes=new, images=images)
        plan, _ = graft.outline(job)
        lesson = plan.lessons[0]
        if not new:
            costs = [1 + price / flops(first) for price in lesson.small_prices]
            assert (plan.least_compute, plan.compute) == pytest.approx((costs[0], costs[-1]), abs=0.01)
        return {small_branch(first, "a", lesson.strides, *size).is_narrowed for size, _ in lesson.smalls}

    assert narrowed() == narrowed(compute=1.7) == narrowed(["new"]) == {False}
    assert narrowed(compute=1.2) == narrowed(["new"], compute=1.7) == narrowed(refine={"blend": 0}) == {True}


def test_background_photos_are_split_and_those_labelled_with_an_added_class_are_left_out(files):
    train, held = read_backgrounds([str(files / "photos")], ["a"])
    assert (len(train), len(held)) == (8, 2) and not set(train.files) & set(held.files)
    name = read_source(files / "squares").classes[0]
    assert not any(
        part.has_instance([name]).any() for part in read_backgrounds([str(files / "squares")], [name])
    )


def test_no_validation_image_is_trained_on_as_a_background(files, tmp_path, capsys):
    folder = shutil.copytree(files / "photos", tmp_path / "copies")
    validation = read_source(files / "photos").splits["train"].take(np.arange(3))
    used = [
        photos.path(index).name
        for photos in read_backgrounds([folder], ["a"], validation)
        for index in range(len(photos))
    ]
    assert sorted(used) == [f"{number}.png" for number in range(3, 10)]
    assert "3 background photos are validation images" in capsys.readouterr().err

    for split, numbers in (("train", range(6)), ("val", range(6, 10))):
        (tmp_path / "set/images" / split).mkdir(parents=True)
        (tmp_path / "set/labels" / split).mkdir(parents=True)
        for number in numbers:
            shutil.copy(folder / f"{number}.png", tmp_path / "set/images" / split)
            (tmp_path / f"set/labels/{split}/{number}.txt").write_text("0 0.5 0.5 0.4 0.4")
    (tmp_path / "set/data.yaml").write_text("train: images/train\nval: images/val\nnames: [blob]\n")
    train, held = read_backgrounds([tmp_path / "set"], ["a"])
    assert {train.path(index).parent.name for index in range(len(train))} == {"train"} and len(held) == 4 + 2


def test_compute_turns_a_model_with_a_rare_class_into_a_branch_or_is_refused(files, tmp_path):
    def plan(name, **options):
        project = merge_project_of(
            tmp_path / name, models(files, "second", "first"), [files / "photos"], SHOWN, **options
        )
        return read(run_until(project, "merge_plan"), "reports/merge_plan.json")

    whole, limited = plan("whole", compute=3), plan("limited", compute=1.6)
    assert whole["method"] == "join" and "boxes of unseen (0)" in whole["warnings"][0]
    assert "--compute" in whole["warnings"][0]
    assert limited["method"] == "graft" and limited["warnings"][0].startswith("unseen (0) may be lost")
    assert read(run_until(tmp_path / "limited", after="merge_plan"), "merge.json")["compute"] <= 1.6
    with pytest.raises(UserError, match=r"--compute 1.01 cannot be met. The cheapest graft costs 1\.\d\d"):
        plan("low", compute=1.01)
    with pytest.raises(UserError, match=r"The cheapest join costs .* give --data"):
        api.merge(models(files, "second", "first"), out=tmp_path / "none", compute=1.5)
    assert not (tmp_path / "none").exists()


def test_a_rare_class_that_its_model_cannot_find_keeps_nothing_whole(files):
    first, donor = load_teacher(files / "second.safetensors"), load_teacher(files / "first.safetensors")
    photos = read_source(files / "photos").splits["train"]
    boxes = [[("a", [0, 0, 9, 9])] * 9 + [("unseen", [5, 5, 30, 30])]] * 4
    given = replace(
        dataset_of([*first.classes, *donor.classes], boxes), files=photos.files[:4], sizes=photos.sizes[:4]
    )
    job = Job({"first": first, "donor": donor}, Merge(), images=Images(given, Label()))
    outline, _ = graft.outline(job)
    assert (
        outline.roles == {"first": "whole", "donor": "donor"}
        and "finds none of the true boxes of unseen (4)" in outline.warnings[0]
    )
    too_few_to_tell = replace(job, images=Images(given.take(np.arange(2)), Label(least_boxes=10)))
    assert graft.outline(too_few_to_tell)[0].models_as("whole") == ["first", "donor"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"improve": "z"}, "no model knows the class 'z'"),
        ({"improve": "a"}, "no dataset has a box of 'a'"),
        ({"background": "absent"}, "absent is no folder"),
        ({"compute": 0}, "--compute must be more than 0"),
    ],
)
def test_a_mistake_in_a_grafts_options_is_named(files, tmp_path, options, message):
    with pytest.raises(UserError, match=message):
        api.merge(models(files, "first"), files / "squares", out=tmp_path / "out", **options)
