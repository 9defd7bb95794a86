"""Merges of tiny trained YOLOs on drawn shapes: each way learns, and does not without its loss."""

import contextlib
import json
import shutil

import pytest
import torch
from safetensors.torch import load_file

from tests.detectors.batches import small_spec
from tests.importing.cases import assert_same_detections
from tests.merging.made_up import edit, merge_project_of, photos, rows_of, run_until, saved
from tests.projects.running import read
from tgrd.config.society import Generated
from tgrd.config.training import Runtime, Train
from tgrd.data.dataset import Dataset
from tgrd.data.images import open_rgb
from tgrd.data.shapes import generate
from tgrd.detectors.families import build
from tgrd.detectors.inference import detect
from tgrd.detectors.yolo.detector import Yolo
from tgrd.evaluation.scoring import score
from tgrd.importing.any import load_teacher
from tgrd.merging.checking.classes import false_alarms
from tgrd.merging.checking.summary import closing_text
from tgrd.merging.methods.graft import lessons, safeguard, small, teaching
from tgrd.merging.planning.cost import flops
from tgrd.merging.training.soft_targets import SoftTargets
from tgrd.merging.training.trainer import Trainer
from tgrd.readers.source import read_source
from tgrd.runtime.processes import single_world
from tgrd.training.fitting import run_training
from tgrd.training.objective import Objective
from tgrd.training.schedule import Schedule
from tgrd.training.watching import Training

pytestmark = pytest.mark.xdist_group("merges")
FIRST, SECOND = ["red disc"], ["green disc", "blue disc"]
TINY = {
    "backbone": [[-1, 1, "Conv", [width, 3, 2]] for width in (8, 16, 24, 32)],
    "head": [[-1, 1, "Conv", [32, 3, 1]], [[4], 1, "Detect", ["nc"]]],
    "reg_max": 4,
}
BRIEF = {"steps": [100, 100], "train": {"lr": 0.01}}
SMALL = {  # the full branch gets two steps, so only a small one can learn
    "small": BRIEF | {"train": {"lr": 0.005}},
    "branch_sizes": [[0.1, 0], [0.3, 1]],
    "held_out": 0.2,
}
WORLD = single_world(Runtime(device="cpu"))


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Two trained models; `shapes/train` as unlabelled photos; `second`, labelled for that one's classes."""
    folder = tmp_path_factory.mktemp("learning")
    generate(Generated(train=120, val=30, size=64, forms=1, colours=3), folder / "shapes")
    train = read_source(folder / "shapes").splits["train"]
    settings = Train(
        image_size=(64, 64), batch_size=8, optimizer="adamw", lr=0.01, warmup_steps=10, schedule="cosine"
    ).model_copy(update={"precision": "fp32"})
    # The first is trained on every colour and then keeps one, so its features are general, as COCO's are.
    for seed, (name, classes) in enumerate({"first": FIRST + SECOND, "second": SECOND}.items()):
        torch.manual_seed(seed)
        model = build(
            small_spec("yolo", classes, backbone="yolo").model_copy(update={"yolo": {"table": TINY}})
        )
        runtime, data = Runtime(resume_dir=str(folder / "resume")), train.with_classes(classes)
        run_training(Training(name, Schedule(settings, 250), WORLD, runtime), Objective(model), data, seed)
        saved(model.with_classes(FIRST if name == "first" else SECOND), folder / f"{name}.safetensors")
    shutil.copytree(folder / "shapes", folder / "second")
    for path in (folder / "second/annotations").iterdir():
        coco = json.loads(path.read_text())
        coco["categories"] = [category for category in coco["categories"] if category["name"] in SECOND]
        kept = {category["id"] for category in coco["categories"]}
        coco["annotations"] = [
            annotation for annotation in coco["annotations"] if annotation["category_id"] in kept
        ]
        path.write_text(json.dumps(coco))
    return folder


def merged(trained, project, models, data, method, options=None, **recipes):
    given = [trained / f"{name}.safetensors" for name in models]
    merge_project_of(project, given, [trained / data], method=method, batch_size=8, **options or {})
    edit(project, {"merge": recipes, "label": {"least_boxes": 5}, "train": {"ema": 0.0, "warmup_steps": 5}})
    return load_teacher(run_until(project) / "merged.safetensors")


def ap(model, trained, classes):
    """The worst class's, on images and labels that the merge may not have had."""
    truth = read_source(trained / "shapes").splits["val"].with_classes(classes)
    return min(score(truth, detect(model, truth, WORLD), "pycocotools")["per_class"].values())


def assert_keeps_the_first(model, trained):
    first, image = load_teacher(trained / "first.safetensors"), open_rgb(trained / "shapes/val/000001.jpg")
    assert_same_detections(rows_of(first, image), rows_of(model, image, FIRST), least=1)


def donor_and_its_twin(trained, folder):
    """The first model is the donor with another class and a trace of change."""
    first = load_teacher(trained / "second.safetensors").with_classes(["unseen"])
    first.network.model[0].conv.weight.data *= 1.001
    return [saved(first, folder / "first.safetensors"), trained / "second.safetensors"]


@contextlib.contextmanager
def switched_off(monkeypatch, owner, name, terms_of=lambda result: result):
    """The function's loss terms are multiplied by 0."""
    original = getattr(owner, name)

    def silent(*arguments, **options):
        result = original(*arguments, **options)
        terms = terms_of(result)
        terms.update({key: 0 * term for key, term in terms.items()})
        return result

    with monkeypatch.context() as patch:
        patch.setattr(owner, name, silent)
        yield


def test_a_graft_learns_its_donors_classes_from_unlabelled_images(trained, tmp_path, monkeypatch):
    options = {
        "branch_compute": 0.3,
        "branch_sizes": [],
        "graft": {"steps": [100, 100], "train": {"lr": 0.01}},
    }
    model = merged(trained, tmp_path / "on", ["first", "second"], "shapes/train", "graft", **options)
    assert ap(model, trained, SECOND) > 50  # the donor has 61, and the fitted adaptors alone 40
    assert_keeps_the_first(model, trained)
    assert read(tmp_path / "on", "merge.json")["compute"] <= 1.6
    with switched_off(monkeypatch, SoftTargets, "losses"):
        model = merged(trained, tmp_path / "off", ["first", "second"], "shapes/train", "graft", **options)
    assert ap(model, trained, SECOND) < 50


def test_a_distil_learns_every_class_from_unlabelled_images(trained, tmp_path, monkeypatch):
    recipe = {"new_rows": 10, "steps": [100, 100], "train": {"lr": 0.01}}
    options = {"retrain": recipe}
    model = merged(trained, tmp_path / "on", ["first", "second"], "shapes/train", "auto", **options)
    assert ap(model, trained, FIRST + SECOND) > 45  # the models have 67 and 61
    result = read(tmp_path / "on", "merge.json")
    assert isinstance(model, Yolo) and result["method"] == "distil" and result["compute"] < 1.01
    with switched_off(monkeypatch, SoftTargets, "losses"):
        model = merged(trained, tmp_path / "off", ["first", "second"], "shapes/train", "auto", **options)
    assert ap(model, trained, SECOND) < 5


def test_classes_that_no_model_knows_are_learned_from_their_labels(trained, tmp_path, monkeypatch):
    options = {"learn": BRIEF, "branch_sizes": []}
    model = merged(trained, tmp_path / "on", ["first"], "second", "graft", **options)
    assert ap(model, trained, SECOND) > 50
    assert_keeps_the_first(model, trained)
    with switched_off(monkeypatch, Yolo, "loss_of", lambda loss: loss.terms):
        model = merged(trained, tmp_path / "off", ["first"], "second", "graft", **options)
    assert ap(model, trained, SECOND) < 5


def test_small_branches_learn_side_by_side_and_stay_silent_on_backgrounds(trained, tmp_path, monkeypatch):
    options = {"background": [photos(tmp_path / "photos", 20)]}
    model = merged(trained, tmp_path / "on", ["first"], "second", "graft", options, **SMALL)
    assert ap(model, trained, SECOND) > 40
    assert_keeps_the_first(model, trained)
    result = read(tmp_path / "on", "merge.json")
    smalls = [candidate for candidate in result["candidates"] if candidate["kind"] == "small"]
    (chosen,) = [candidate for candidate in smalls if candidate["chosen"]]
    assert len(smalls) == 2 and min(candidate["AP"] for candidate in smalls) > 20
    assert read(tmp_path / "on", "reports/merge_plan.json")["steps"] == 100
    assert result["compute"] == pytest.approx(chosen["compute"], abs=0.01)
    assert [entry["false_alarms"] for entry in result["classes"].values()] == [None, 0, 0]
    assert "Branches tried" in (tmp_path / "on/merge.html").read_text(encoding="utf-8")
    with switched_off(monkeypatch, Yolo, "loss_of", lambda loss: loss.terms):
        model = merged(trained, tmp_path / "off", ["first"], "second", "graft", **SMALL)
    assert ap(model, trained, SECOND) < 5


@pytest.mark.parametrize(
    ("method", "changes", "kinds"),
    [
        ("auto", {}, ["small", "small", "whole"]),
        ("auto", {"compute": 1.8}, ["small", "small", "full"]),
        ("graft", {}, ["small", "small", "full"]),  # only the donor's own layers find anything so soon
        ("auto", {"tolerance": 100}, ["small"]),
    ],
)
def test_a_donor_is_kept_whole_if_no_branch_comes_near_it(trained, tmp_path, method, changes, kinds):
    """The first model has a class that no image shows, and one of the donor's. No small branch learns."""
    first, donor = load_teacher(trained / "first.safetensors"), load_teacher(trained / "second.safetensors")
    given = [
        saved(first.with_classes(["unseen", SECOND[0]]), tmp_path / "first.safetensors"),
        trained / "second.safetensors",
    ]
    still = {"steps": [2, 2], "train": {"lr": 1e-9}}
    changes = {"merge": SMALL | {"small": still, "tolerance": 10} | changes}
    project = run_until(
        merge_project_of(tmp_path / "project", given, [trained / "second"], changes, method=method)
    )
    result, is_whole = read(project, "merge.json"), "whole" in kinds
    finished = [candidate for candidate in result["candidates"] if candidate["change"] is not None]
    assert [candidate["kind"] for candidate in finished] == kinds and finished[-1]["chosen"]
    assert result["compute"] == pytest.approx(finished[-1]["compute"], abs=0.02)
    assert ("second is KEPT WHOLE" in closing_text(result)) == is_whole
    assert result["classes"][SECOND[1]]["measure"] == ("unchanged" if is_whole else "AP")
    if is_whole:
        image = open_rgb(trained / "shapes/val/000001.jpg")
        merged_pt = load_teacher(project / "merged.pt")
        assert_same_detections(
            rows_of(donor, image, SECOND[1:]), rows_of(merged_pt, image, SECOND[1:]), least=1
        )
        assert result["method"] == "join" and result["stock"]["differs"] == []


@pytest.mark.parametrize("only_a_class_is_lost", [False, True])
def test_a_reserve_is_trained_when_the_others_fall_short(
    trained, tmp_path, monkeypatch, only_a_class_is_lost
):
    """Nothing is learned here, so only the exact copy of the donor's head comes near the donor."""
    if only_a_class_is_lost:
        monkeypatch.setattr(safeguard, "is_near", lambda *_: True)
    still = {"steps": [2, 2], "norm": "frozen", "train": {"lr": 1e-9}}
    sizes = {"branch_sizes": [[0.01, 0], [9, 0]], "donor_size": [0.01, 1], "branch_compute": 9}
    given, changes = donor_and_its_twin(trained, tmp_path), {"merge": {"small": still} | sizes}
    monkeypatch.setattr(lessons, "_favours_the_neck", lambda *_: True)
    monkeypatch.setattr(lessons, "_sizes_for", lambda job, _: job.settings.branch_sizes)
    monkeypatch.setattr(small, "_share", lambda trunk, _, budget: 1 if budget > flops(trunk) else 0.125)
    project = merge_project_of(tmp_path / "project", given, [trained / "second"], changes)
    *tried, reserve = read(run_until(project, "merge"), "reports/merge_candidates.json")
    assert len(tried) == 2 and all(own["AP"] is not None and not own["chosen"] for own in tried)
    assert reserve["kind"] == "small" and reserve["chosen"] and reserve["AP"] is None
    assert reserve["change"] == pytest.approx(0, abs=1) and tried[1]["change"] < -4


def test_a_small_branch_learns_from_its_donors_outputs_alone(trained, tmp_path, monkeypatch):
    def learned(name, **recipe):
        changes = {"small": SMALL["small"] | recipe, "branch_sizes": [[0.3, 1]], "tolerance": 100}
        return ap(
            merged(trained, tmp_path / name, ["first", "second"], "second", "graft", **changes),
            trained,
            SECOND,
        )

    with switched_off(monkeypatch, Yolo, "loss_of", lambda loss: loss.terms):
        assert learned("on") > 40 and learned("off", outputs_on_labelled=0, steps=[20, 20]) < 5


def test_the_first_model_sees_only_a_sample_if_a_graft_needs_none_of_its_boxes(
    trained, tmp_path, monkeypatch
):
    first = load_teacher(trained / "first.safetensors")
    find, seen = Yolo.find, []
    monkeypatch.setattr(
        Yolo, "find", lambda self, pictures, *rest: seen.extend(pictures) or find(self, pictures, *rest)
    )

    def labelled(name, unseen):
        model = saved(
            first.with_classes([*FIRST, *map(str, range(unseen))]), tmp_path / f"{name}.safetensors"
        )
        project = merge_project_of(
            tmp_path / name, [model], [trained / "second"], {"label": {"scales": [1.0]}}
        )
        seen.clear()
        run_until(project, "label")
        count = len({picture.path for picture in seen})
        return count, read(run_until(project, "merge_plan", after="label"), "reports/merge_plan.json")[
            "method"
        ]

    assert labelled("many", 12) == (32, "graft") and labelled("none", 0) == (120, "distil")
    run_until(tmp_path / "many", "label_all", after="label")  # the paper's stages need every image
    assert len(Dataset.load(tmp_path / "many/data/labels/train.npz")) == 120


def test_improving_a_class_keeps_the_others_and_shows_before_and_after(trained, tmp_path):
    weak = load_teacher(trained / "second.safetensors")
    weak.head.cv3[0][-1].weight.data[0] *= -1  # it has green wrong
    saved(weak, tmp_path / "weak.safetensors")
    project = merge_project_of(
        tmp_path / "project", [tmp_path / "weak.safetensors"], [trained / "second"], improve=SECOND[:1]
    )
    edit(project, {"merge": SMALL | {"refine": BRIEF}, "train": {"ema": 0.0, "batch_size": 8}})
    green, blue = read(run_until(project), "merge.json")["classes"].values()
    assert green["measure"] == "AP" and green["before"] < 10 and green["after"] > 40
    assert blue["measure"] == "unchanged" and read(project, "merge.json")["stock"]["differs"] == []
    model = load_teacher(project / "merged.pt")
    for number in range(1, 4):
        image = open_rgb(trained / f"shapes/val/00000{number}.jpg")
        assert rows_of(model, image, SECOND[1:]) == rows_of(weak, image, SECOND[1:])
    warnings = " ".join(read(project, "reports/merge_plan.json")["warnings"])
    assert "labels of blue disc" in warnings and "--improve" in warnings and "green" not in warnings


def test_an_improved_class_that_is_blended_all_the_way_back_is_as_it_was(trained, tmp_path):
    def change(blend):
        harmful = {"steps": [5, 5], "blend": blend, "train": {"lr": 0.03}}
        options = {"refine": harmful, "branch_sizes": [[9, 0], [9, 1]], "branch_compute": 9}
        project = tmp_path / str(blend)
        merged(trained, project, ["second"], "second", "auto", {"improve": SECOND}, **options)
        return [entry["after"] - entry["before"] for entry in read(project, "merge.json")["classes"].values()]

    assert change(1) == pytest.approx([0, 0], abs=0.5) and max(change(0)) < -3


@pytest.mark.parametrize(
    ("changes", "parts"),
    [
        ({"tolerance": 10}, ["trial", "early"]),
        ({"tolerance": 10, "small": {"steps": [9, 9], "train": {"lr": 1e-9}}}, ["trial", "rest"]),
        ({"tolerance": 10, "epochs": 1}, ["trial", "rest"]),
        ({"tolerance": 10, "end_early": False}, ["trial", "rest"]),
        ({"tolerance": 10, "small": {"steps": [1, 9], "train": {"lr": 1.0}}}, ["trial", "early", "late"]),
    ],
)
def test_a_branch_that_starts_as_good_as_its_donor_ends_early(trained, tmp_path, monkeypatch, changes, parts):
    """Nothing is learned here."""
    given = donor_and_its_twin(trained, tmp_path)
    still = {"steps": [1, 9], "norm": "frozen", "train": {"lr": 1e-9}}
    sizes = {"small": still, "branch_sizes": [[9, 0], [9, 1]], "branch_compute": 9}
    project = merge_project_of(tmp_path / "project", given, [trained / "second"], {"merge": sizes | changes})
    monkeypatch.setattr("tgrd.merging.settings._EARLY_STEPS", 0.5)  # so that 9 steps have a late part
    seen, fit = [], Trainer.fit
    monkeypatch.setattr(Trainer, "fit", lambda *arguments: seen.append(arguments[-1]) or fit(*arguments))
    text = closing_text(read(run_until(project), "merge.json"))
    assert seen[:3] == parts and ("ended early" in text) == (parts[-1] == "early")


def test_selection_images_are_kept_from_the_trial_and_trained_on_after_it(trained, tmp_path, monkeypatch):
    given = [trained / "first.safetensors", trained / "second.safetensors"]
    sizes = {"held_out": 0.2, "branch_sizes": SMALL["branch_sizes"], "tolerance": 100}
    changes = {"merge": sizes, "label": {"least_boxes": 1}}
    project = merge_project_of(tmp_path / "project", given, [trained / "shapes/val"], changes, method="graft")
    seen, scored, fit, scoring = [], set(), Trainer.fit, teaching.detect_branches

    def watched_fit(trainer, key, objective, data, *arguments, **options):
        seen.append(set(data.files))
        fit(trainer, key, objective, data, *arguments, **options)

    def watched_scoring(trunk, branches, images, world):
        scored.update(images.files)
        return scoring(trunk, branches, images, world)

    monkeypatch.setattr(Trainer, "fit", watched_fit)
    monkeypatch.setattr(teaching, "detect_branches", watched_scoring)
    candidates = read(run_until(project, "merge"), "reports/merge_candidates.json")
    trial, rest = seen
    assert len(trial) > len(scored) > 2 and not trial & scored and rest == trial | scored
    assert not rest & set(Dataset.load(project / "data/partition/val.npz").files)
    assert [candidate["measure"] for candidate in candidates] == ["agreement"] * 2


def test_a_small_branch_starts_alike_however_a_batch_is_divided(trained, tmp_path):
    """At so low a rate, the trained weights are still those that pruning chose."""
    still = {"steps": [1, 1], "norm": "frozen", "train": {"lr": 1e-12}}
    changes = {"merge": {"small": still, "branch_sizes": [[0.1, 0]], "compute": 1.3}}
    given = [trained / "first.safetensors"]
    project = merge_project_of(tmp_path / "project", given, [trained / "second"], changes, method="graft")
    (lesson,) = read(run_until(project, "merge_plan"), "reports/merge_plan.json")["lessons"]
    assert len(lesson["smalls"]) == 1 and not lesson["has_full"]
    weights = []
    for parts in (1, 4):
        edit(project, {"runtime": {"accumulate": parts, "resume_dir": f".resume/{parts}"}})
        run_until(project, "merge", after="merge_plan")
        weights.append(load_file(project / "models/carriers/step2/merged.safetensors"))
    torch.testing.assert_close(*weights, rtol=1e-2, atol=1e-3)


def test_false_alarms_are_counted_for_every_100_photos(trained):
    """These images do show the objects, so each box that the model is sure of counts as an alarm."""
    model, images = (
        load_teacher(trained / "second.safetensors"),
        read_source(trained / "shapes").splits["val"],
    )
    names = [
        row[0] for index in range(30) for row in rows_of(model, open_rgb(images.path(index))) if row[1] > 0.25
    ]
    wanted = {name: pytest.approx(100 * names.count(name) / 30, abs=0.06) for name in SECOND}
    assert false_alarms(model, SECOND, images, WORLD) == wanted and set(names) == set(SECOND)
