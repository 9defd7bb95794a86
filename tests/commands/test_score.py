import json

import pytest

from tests.evaluation.scoring_cases import KEYS, random_case, reference
from tests.shared_data import shared
from tgrd.cli import main

TRUTH = {
    "images": [{"id": 0, "file_name": "a.jpg", "width": 99, "height": 99}],
    "categories": [{"id": 0, "name": "cat"}, {"id": 5, "name": "dog"}],
    "annotations": [{"id": 0, "image_id": 0, "category_id": 0, "bbox": [1, 2, 30, 20]}],
}
HIT = {"image_id": 0, "category_id": 0, "bbox": [1, 2, 30, 20], "score": 0.9}


@pytest.fixture
def score(tmp_path, capsys):
    def run(truth, results, *options):
        files = [tmp_path / "truth.json", tmp_path / "results.json"]
        for file, value in zip(files, (truth, results), strict=True):
            file.write_text(json.dumps(value))
        return main(["score", *map(str, files), *options]), *capsys.readouterr()

    return run


def test_the_twelve_figures_that_cocoapi_publishes(capsys):
    folder = shared("coco_eval_pair")
    files = ["instances_val2014_100.json", "instances_val2014_fakebbox100_results.json"]
    assert main(["score", *(str(folder / name) for name in files), "--json"]) == 0
    metrics = json.loads(capsys.readouterr().out)
    published = [50.5, 69.7, 57.3, 58.6, 51.9, 50.1, 38.7, 59.4, 59.5, 64.0, 56.6, 56.4]
    assert [round(metrics[key], 1) for key in KEYS] == published


@pytest.mark.parametrize("overhang", [False, True])
def test_files_score_as_in_pycocotools(score, overhang):
    truth, results = random_case(5)
    if overhang:
        truth["images"] = [image | {"width": 330, "height": 330} for image in truth["images"]]
    metrics = json.loads(score(truth, results, "--json")[1])
    del metrics["per_class"]
    assert metrics == pytest.approx(reference(truth, results), abs=1e-6)


@pytest.mark.parametrize(
    "results",
    [
        [HIT],
        {"annotations": [HIT]},
        [HIT | {"image_id": "0", "category_id": "0"}],
        [HIT | {"category_id": "cat"}],
    ],
)
def test_a_perfect_result_scores_100_with_ids_of_0(score, results):
    lines = [line.split() for line in score(TRUTH, results)[1].splitlines()]
    assert ["AP", "100.000"] in lines and ["cat", "100.000"] in lines and ["dog", "absent"] in lines
    assert not any(line[:1] == ["APl"] for line in lines)


def test_no_detections_score_0(score):
    assert json.loads(score(TRUTH, [], "--json")[1])["AP"] == 0


def test_an_unknown_category_is_pointed_out(score):
    code, out, error = score(TRUTH, [HIT, HIT | {"category_id": 7}], "--json")
    assert code == 0 and json.loads(out)["AP"] == pytest.approx(100)
    assert "category_id 7" in error


@pytest.mark.parametrize(
    ("results", "message"),
    [
        ({}, "expected a list"),
        ([HIT, HIT | {"image_id": 9}], "detection 2 has image_id 9"),
        ([HIT | {"category_id": 7}], "nothing can be scored"),
        (TRUTH, "has no 'score'"),
        ([[1, 2]], "malformed"),
        ([HIT | {"bbox": "1234"}], "malformed"),
        ([HIT | {"image_id": [0]}], "malformed"),
        ([HIT | {"bbox": [1, 2, 3]}], "four finite numbers"),
        ([HIT | {"bbox": [1, 2, -3, 4]}], "negative size"),
        ([HIT | {"score": float("nan")}], "finite score"),
    ],
)
def test_bad_results(score, results, message):
    code, out, error = score(TRUTH, results)
    assert (code, out) == (1, "")
    assert "results.json" in error and message in error


@pytest.mark.parametrize(
    ("names", "warning"),
    [
        ({"file_name": "C:\\photos\\day\\a.png", "category_name": "cat"}, ""),
        ({"file_name": "photos/day/a.jpg"}, ""),
        ({"file_name": "photos/night/a.jpg"}, "file_name disagrees with image_id"),
        ({"file_name": "b.jpg"}, "file_name disagrees with image_id"),
        ({"category_name": "dog"}, "category_name disagrees with category_id"),
    ],
)
def test_names_that_belong_to_other_ids_are_pointed_out(score, names, warning):
    images = [{"id": id, "file_name": name} for id, name in enumerate(["day/a.jpg", "night/a.jpg", "b.jpg"])]
    code, out, error = score(TRUTH | {"images": images}, [HIT | names], "--json")
    assert code == 0 and json.loads(out)["AP"] == pytest.approx(100)
    assert warning in error and bool(error) == bool(warning)


def test_duplicates_and_turned_boxes_are_scored_as_written_with_a_word(score):
    turned = TRUTH["annotations"][0] | {"attributes": {"rotation": 90}}
    code, out, error = score(TRUTH | {"annotations": [turned, turned | {"id": 1}]}, [HIT, HIT], "--json")
    assert code == 0 and json.loads(out)["AP"] == pytest.approx(100)
    assert all(word in error for word in ("duplicates of boxes", "duplicates of detections", "turned box"))
