import shlex

import numpy as np
import pytest
import torch

from tests.made_up import dataset_of, detections_of
from tests.merging.made_up import lively, merge_project_of, photos, run_until, saved
from tgrd.api import Model
from tgrd.common.files import read_json
from tgrd.config.training import Runtime
from tgrd.merging.checking.classes import Validation, check_classes, predict_validation
from tgrd.merging.checking.page import merge_page
from tgrd.merging.checking.summary import closing_text
from tgrd.merging.checking.verdicts import lost, not_learned
from tgrd.merging.planning.plan import Plan
from tgrd.readers.source import read_source
from tgrd.runtime.processes import single_world

LEFT, RIGHT = [0, 0, 20, 20], [50, 0, 70, 20]


def checked(plan, images, before, after):
    return check_classes(plan, Validation(images, before, after), 0.4)


def text_of(result):
    return " ".join(closing_text(result).split())


def test_each_class_gets_the_best_measure_that_the_images_allow():
    classes = ["cat", "dog", "fox", "owl"]
    plan = Plan(sources=dict.fromkeys(classes, "a"), boxes=dict.fromkeys(classes, 7), unchanged=["owl"])
    images = dataset_of(classes, [[("cat", LEFT)], [("cat", LEFT)]], labelled=[["cat"]] * 2)
    cats = [(0, "cat", 0.9, LEFT), (1, "cat", 0.9, LEFT)]
    before = [cats[0], (0, "dog", 0.8, RIGHT), (0, "fox", 0.2, LEFT), cats[1], (1, "dog", 0.2, RIGHT)]
    after = [
        cats[0],
        (0, "dog", 0.3, RIGHT),
        (1, "dog", 0.9, RIGHT),
    ]  # the expert's doubtful dog is no mistake
    found = checked(plan, images, detections_of(classes, before), detections_of(classes, after)).classes
    assert [
        (entry["measure"], entry["before"], entry["after"], entry["checked_on"]) for entry in found.values()
    ] == [
        ("AP", 100, pytest.approx(100 * 51 / 101, abs=0.01), 2),  # 51 of COCO's 101 recall levels
        ("agreement", 100, 100, 1),
        ("unchecked", None, None, 0),
        ("unchanged", None, None, 0),
    ]


def test_an_expert_that_repeats_its_boxes_agrees_with_itself():
    plan = Plan(sources={"cat": "a"}, boxes={"cat": 7})
    images = dataset_of(["cat"], [[]], labelled=[[]])
    once = [(0, "cat", 0.9, LEFT), (0, "cat", 0.7, RIGHT)]
    twice = detections_of(["cat"], [once[0], (0, "cat", 0.8, [2, 0, 22, 20]), once[1]])
    for after in (twice, detections_of(["cat"], once)):
        found = checked(plan, images, twice, after).classes["cat"]
        assert (found["before"], found["after"], found["checked_on"]) == (100, 100, 2)


def result_of(**classes):
    entries = {
        name: {
            "expert": "a",
            "boxes": 5,
            "checked_on": 3,
            "measure": measure,
            "before": before,
            "after": after,
        }
        for name, (measure, before, after) in classes.items()
    }
    return {"method": "distil", "reason": "asked", "architecture": "one", "compute": 1.0, "classes": entries}


def test_the_closing_table_fits_a_screen_with_the_worst_loss_first():
    fine = {f"fine{number}": ("AP", 50, 49.9) for number in range(80)}
    result = result_of(
        **fine,
        gained=("AP", 20, 30),
        small=("AP", 2.5, 0),
        hidden=("unchecked", None, None),
        worst=("AP", 40, 5),
    )
    result["classes"] |= result_of(strayed=("agreement", 100, 10), kept=("unchanged", None, None))["classes"]
    lines = closing_text(result).splitlines()
    assert lost(result) == ["worst", "strayed", "small"]
    assert [line.split()[0] for line in lines[1:6]] == ["worst", "strayed", "small", "hidden", "fine0"]
    assert len(lines) <= 24 and max(map(len, lines)) <= 100
    text = " ".join(" ".join(lines).split())
    assert "NOT CHECKED, and may be lost: hidden." in text
    assert "LOST much of what the model knew: worst, strayed, small. Add images" in text


def test_class_names_stay_text():
    result = result_of(**{"<script>\x1b[2J\n": ("AP", 40, 5)})
    assert "<script>" not in merge_page(result) and "&lt;script&gt;" in merge_page(result)
    assert "\x1b" not in closing_text(result)


@pytest.mark.parametrize(
    ("rates", "words"),
    [
        ((None, None), "False alarms were not measured"),
        ((0, 1.5), "False alarms of the added classes: 1.5 boxes for every 100"),
        (
            (2, 40),
            "MANY FALSE ALARMS: 42.0 boxes for every 100 background photos not trained on, "
            "at confidence 0.25, of b, a",
        ),
    ],
)
def test_the_closing_text_tells_of_false_alarms(rates, words):
    result = result_of(a=("AP", None, 50), b=("AP", None, 50))
    for entry, rate in zip(result["classes"].values(), rates, strict=True):
        entry["false_alarms"] = rate
    assert words in " ".join(closing_text(result).split())


def test_a_change_is_told_from_noise():
    """On 40 images, `even` exchanges four misses for five others, and `worse` loses half its objects."""
    places = {"even": LEFT, "worse": RIGHT, "same": LEFT}
    classes = list(places)
    plan = Plan(sources=dict.fromkeys(classes, "a"), boxes=dict.fromkeys(classes, 7))
    images = dataset_of(classes, [list(places.items())] * 40)

    def found(**missed):
        rows = [(image, name, 0.9, box) for image in range(40) for name, box in places.items()]
        return detections_of(classes, [row for row in rows if row[0] not in missed.get(row[1], ())])

    result = checked(plan, images, found(even=range(4)), found(even=range(4, 9), worse=range(20)))
    even, worse, same = (entry["interval"] for entry in result.classes.values())
    spread = 1.96 * 100 * (0.25 / 40) ** 0.5  # of a share of one half, by the normal approximation
    assert even[0] < 0 < even[1] and same == [0, 0]
    assert worse == pytest.approx([-50 - spread, -50 + spread], abs=2)
    text = text_of(result_of() | {"classes": result.classes, "interval": result.interval})
    assert "That change is more than noise" in text and "For even, same, the change is within noise" in text
    assert "1 class LOST much of what the model knew: worse." in text


def test_a_class_that_was_not_learned_is_named_as_loudly_as_a_lost_one():
    result = result_of(good=("AP", None, 40), weak=("AP", 2, 2), new=("AP", None, 0), again=("AP", 1, 1.5))
    result["classes"]["again"]["improved"] = True
    assert not_learned(result) == ["new", "again"] and not lost(result)
    assert "2 classes NOT LEARNED, with under 5 AP: new, again." in text_of(result)
    assert closing_text(result).splitlines()[1].startswith("new") and "verdict loses" in merge_page(result)


def test_a_class_that_improving_made_worse_gets_its_own_cure():
    result = result_of(a=("AP", 70, 40))
    assert "--background photos" not in text_of(result)
    result["classes"]["a"]["improved"] = True
    assert "Add images of the model's other classes" in text_of(result)


def labelled_by(models, folder):
    """Write photos whose labels are these models' own boxes."""
    names = [name for model in models for name in model.classes]
    for path in sorted(photos(folder, 6).iterdir()):
        found = [seen for model in models for seen in Model(model, torch.device("cpu")).predict(path, 0.05)]
        sides = [(names.index(seen.name), np.array(seen.box) / [96, 80, 96, 80]) for seen in found]
        rows = [[label, *(box[:2] + box[2:]) / 2, *(box[2:] - box[:2])] for label, box in sides]
        path.with_suffix(".txt").write_text("\n".join(" ".join(map(str, row)) for row in rows))
    (folder / "classes.txt").write_text("\n".join(names))
    return folder


def test_before_is_measured_for_a_class_that_should_be_unchanged(tmp_path):
    model, spoiled = lively("yolo", "ab"), lively("yolo", "ab")
    images = read_source(labelled_by([model], tmp_path / "data")).splits["train"]
    spoiled.rename({"a": "b", "b": "a"})
    plan = Plan(
        sources=dict.fromkeys("ab", "m"),
        given_by={"m": ["a", "b"]},
        boxes={"a": 0, "b": 0},
        unchanged=["a", "b"],
    )
    validation = predict_validation(plan, {"m": model}, spoiled, images, single_world(Runtime(device="cpu")))
    classes = check_classes(plan, validation, 0.4).classes
    assert all(entry["before"] > 90 and entry["after"] < 30 for entry in classes.values())
    assert sorted(lost({"classes": classes})) == ["a", "b"]


def test_models_of_unequal_sizes_are_measured_in_merged_pt_at_each_size(tmp_path):
    models = {"large": lively("yolo", "ab"), "small": lively("yolo", "cde", (64, 64))}
    files = [saved(model, tmp_path / f"{name}.safetensors") for name, model in models.items()]
    data = labelled_by(list(models.values()), tmp_path / "data")
    project = run_until(merge_project_of(tmp_path / "my merge", files, [data], method="join"))
    result = read_json(project / "merge.json")
    for entry, other in zip(result["stock"]["sizes"], ("64", "96"), strict=True):
        assert entry["AP"] > 90 and entry["AP_at"][other] < 50
        assert entry["AP_at"][str(entry["image_size"])] == pytest.approx(entry["AP"], abs=2)
    assert "merged.pt runs every model at 96 px" in text_of(result) and "small for 64 px" in merge_page(
        result
    )
    command = shlex.split(closing_text(result, project).splitlines()[-1])
    assert command == ["tgrd", "export", str(project / "merged.safetensors"), "--format", "onnx"]


@pytest.mark.parametrize("measure", ["AP", "agreement"])
def test_a_branchs_score_is_named_for_what_it_measures(measure):
    branch = {"branch": "b", "compute": 1.1, "measure": measure, "AP": 70.0, "donor_AP": None, "chosen": True}
    text = closing_text(result_of(a=("AP", 50, 50)) | {"candidates": [branch]})
    assert f"had 70.0 {measure} on the selection images" in " ".join(text.split())
