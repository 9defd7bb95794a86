import pytest

from tests.made_up import dataset_of, detections_of
from tgrd.merging.checking.classes import check_classes
from tgrd.merging.checking.page import merge_page
from tgrd.merging.checking.summary import closing_text, lost
from tgrd.merging.planning.plan import Plan

LEFT, RIGHT = [0, 0, 20, 20], [50, 0, 70, 20]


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
    found = check_classes(plan, images, detections_of(classes, before), detections_of(classes, after), 0.4)
    assert [(one["measure"], one["before"], one["after"], one["checked_on"]) for one in found.values()] == [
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
        found = check_classes(plan, images, twice, after, 0.4)["cat"]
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
            "MANY FALSE ALARMS: 42.0 boxes for every 100 held-out background photos, "
            "at confidence 0.25, of b, a",
        ),
    ],
)
def test_the_closing_text_tells_of_false_alarms(rates, words):
    result = result_of(a=("AP", None, 50), b=("AP", None, 50))
    for entry, rate in zip(result["classes"].values(), rates, strict=True):
        entry["false_alarms"] = rate
    assert words in " ".join(closing_text(result).split())
