from dataclasses import replace

import numpy as np
import pytest

from tests.evaluation.scoring_cases import as_dataset, as_detections, random_case, reference
from tgrd.evaluation.scoring import score

both_evaluators = pytest.mark.parametrize("evaluator", ["hotcoco", "pycocotools"])


@both_evaluators
@pytest.mark.parametrize("seed", range(12))
def test_equals_pycocotools(seed, evaluator):
    truth, results = random_case(seed, images=1 + seed, per_image=400 if seed == 1 else 12)
    metrics = score(as_dataset(truth), as_detections(truth, results), evaluator)
    del metrics["per_class"]
    assert metrics == pytest.approx(reference(truth, results), abs=1e-6)


def test_a_subset_is_the_mean_of_its_classes():
    truth, results = random_case(0)
    per_class = score(as_dataset(truth), as_detections(truth, results))["per_class"]
    expected = reference(truth, results, catIds=[0, 6])["AP"]
    assert (per_class["class 0"] + per_class["class 2"]) / 2 == pytest.approx(expected, abs=1e-6)


def test_classes_are_matched_by_name():
    truth, results = random_case(1)
    found = as_detections(truth, results)
    renamed = replace(found, classes=("class 2", "stranger", "class 0"), labels=2 - found.labels)
    expected = score(as_dataset(truth), found)["per_class"]
    assert expected["class 1"] > 0
    assert score(as_dataset(truth), renamed)["per_class"] == expected | {"class 1": 0}


@both_evaluators
def test_a_class_is_scored_only_where_it_is_labelled(evaluator):
    truth, results = random_case(2)
    dataset = as_dataset(truth)
    dataset.labelled[5:, 0] = False
    per_class = score(dataset, as_detections(truth, results), evaluator)["per_class"]
    some = reference(truth, results, catIds=[0], imgIds=[image["id"] for image in truth["images"][:5]])
    assert some["AP"] != pytest.approx(reference(truth, results, catIds=[0])["AP"])
    assert per_class["class 0"] == pytest.approx(some["AP"], abs=1e-6)
    assert per_class["class 1"] == pytest.approx(reference(truth, results, catIds=[3])["AP"], abs=1e-6)


@both_evaluators
def test_nothing_found_and_nothing_to_find(evaluator, capfd):
    truth, results = random_case(3)
    truth["annotations"] = [box for box in truth["annotations"] if box["category_id"] != 3]
    metrics = score(as_dataset(truth), as_detections(truth, []), evaluator)
    assert metrics["AP"] == metrics["AR100"] == 0
    assert metrics["per_class"] == {"class 0": 0, "class 2": 0}
    dataset = as_dataset(truth)
    for empty in (dataset.keep_boxes(np.zeros(len(dataset.boxes), bool)), dataset.keep_boxes(dataset.ignore)):
        assert score(empty, as_detections(truth, results), evaluator) == {"per_class": {}}
    assert capfd.readouterr() == ("", "")
