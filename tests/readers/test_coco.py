import contextlib
import io
import json
from dataclasses import replace

import numpy as np
import pytest
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from tests.readers.samples import CAT, DOG, boxes_of, coco, lay_out, one_coco, put, repairs_of
from tests.shared_data import shared
from tgrd.common.errors import UserError
from tgrd.data.coco_writer import write_coco
from tgrd.readers.coco.annotations import id_key, read_annotations
from tgrd.readers.source import read_source


def test_optional_keys_have_defaults(tmp_path):
    source = read_source(one_coco(tmp_path, coco({"a.jpg": [CAT, DOG]})))
    train = source.splits["train"]
    assert (train.areas.tolist(), train.ignore.tolist(), source.repairs) == ([128, 200], [False, False], {})


def test_odd_ids_keep_every_box_and_come_back(tmp_path):
    document = coco({"a.jpg": [CAT, DOG]}, {"dog": 70, "cat": 0})
    document["images"][0]["id"] = "frame-1"
    for annotation in document["annotations"]:
        annotation |= {"id": 0, "image_id": "frame-1", "category_id": str(annotation["category_id"])}
    source = read_source(one_coco(tmp_path, document))
    assert boxes_of(source.splits["train"]) == {"a.jpg": [CAT, DOG]} and source.classes == ("cat", "dog")
    assert repairs_of(source) == {"box with a repeated annotation id kept": 1}

    write_coco(source.splits["train"], tmp_path / "out.json")
    results = [
        {"image_id": "frame-1", "category_id": 0, "bbox": [4, 2, 16, 8], "score": 1},
        {"image_id": "frame-1", "category_id": 70, "bbox": [10, 5, 20, 10], "score": 1},
    ]
    with contextlib.redirect_stdout(io.StringIO()):
        truth = COCO(tmp_path / "out.json")
        scoring = COCOeval(truth, truth.loadRes(results), "bbox")
        scoring.evaluate(), scoring.accumulate(), scoring.summarize()
    assert scoring.stats[0] == pytest.approx(1)


def test_results_match_ids_however_they_are_typed(tmp_path):
    dataset = read_annotations(
        put(tmp_path / "gt.json", coco({"a.jpg": [], "b.jpg": []}, {"b": "10", "a": "9"}))
    )
    assert {id_key(id) for id in (2, 2.0, "2")} == {id_key(dataset.image_id(1))}
    assert list(map(id_key, dataset.category_ids)) == ["9", "10"]


@pytest.mark.parametrize(("parent", "used"), [("pets", False), ("cat", False), ("pets", True)])
def test_roboflow_parent_goes_only_when_unused(tmp_path, parent, used):
    document = coco({"a.jpg": [CAT]})
    for category in document["categories"]:
        category["supercategory"] = parent
    document["categories"].append({"id": 0, "name": parent, "supercategory": "none"})
    if used:
        document["annotations"][0]["category_id"] = 0
    train = read_source(one_coco(tmp_path, document)).splits["train"]
    assert train.category_ids == ((0, 1, 2) if used else (1, 2))
    assert len(set(read_annotations(tmp_path / "labels.json").classes)) == 3


def test_crowds_are_ignored_regions(tmp_path):
    document = coco({"a.jpg": [CAT, DOG]})
    document["annotations"][0] |= {"iscrowd": "0"}
    document["annotations"][1] |= {"iscrowd": 1, "segmentation": {"counts": [1], "size": [20, 40]}}
    assert read_source(one_coco(tmp_path, document)).splits["train"].ignore.tolist() == [False, True]


def test_boxes_are_repaired_for_training_but_not_for_scoring(tmp_path):
    boxes = [("cat", 5, 5, 5, 9), ("cat", -1, 2, 41, 10), ("dog", 30, 15, 10, 5), ("dog", 50, 0, 60, 9), CAT]
    document = coco({"a.jpg": boxes})
    document["annotations"][4]["area"] = 77
    source = read_source(one_coco(tmp_path, document))
    assert boxes_of(source.splits["train"]) == {"a.jpg": [("cat", 0, 2, 40, 10), DOG, CAT]}
    assert source.splits["train"].areas.tolist() == [320, 200, 77]
    assert list(repairs_of(source).values()) == [1, 1, 1, 1]
    assert boxes_of(read_annotations(tmp_path / "labels.json")) == {"a.jpg": boxes}


def test_a_polygon_stands_in_for_a_missing_box(tmp_path):
    document = coco({"a.jpg": [CAT]})
    document["annotations"][0] |= {"bbox": [], "segmentation": [[4, 2, 20, 3, 9, 10]]}
    assert boxes_of(read_source(one_coco(tmp_path, document)).splits["train"]) == {"a.jpg": [CAT]}


@pytest.mark.parametrize(
    "name",
    [
        "day\\é 1.jpg",
        "D:\\me\\day\\é 1.jpg",
        "/home/me/day/é 1.jpg",
        "DAY/E\u0301 1.JPG",
        "/up/day/%C3%A9%201.jpg",
    ],
)
def test_names_from_another_machine_are_found(tmp_path, name):
    lay_out(tmp_path, {"img/day/é 1.jpg": None, "img/night/é 1.jpg": None, "x.json": coco({name: [CAT]})})
    source = read_source(tmp_path)
    assert source.splits["train"].path(0) == tmp_path / "img/day/é 1.jpg"
    assert repairs_of(source) == {"image found under another path": 1}


@pytest.mark.parametrize(
    ("names", "message"),
    [(["C:\\a.jpg"], "could be any of"), (["day/b.jpg", "night/b.jpg"], "both fit only")],
)
def test_a_name_is_never_guessed(tmp_path, names, message):
    images = dict.fromkeys(["day/a.jpg", "night/a.jpg", "day/b.jpg"])
    with pytest.raises(UserError, match=message):
        read_source(lay_out(tmp_path, images | {"x.json": coco({name: [] for name in names})}))


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        ("annotations", {"category_id": 0}, r"annotations\[1\]: category_id 0 is not listed"),
        ("annotations", {"bbox": [1, 2, 3]}, r"annotations\[1\]: bbox must be"),
        ("annotations", {"bbox": [1, 2, 3, float("nan")]}, "is nan, but must be a number"),
        ("categories", {"id": 1}, "given to both 'cat' and 'dog'"),
    ],
)
def test_a_bad_entry_is_named(tmp_path, table, change, message):
    document = coco({"a.jpg": [CAT, DOG]})
    document[table][1] |= change
    with pytest.raises(UserError, match=message):
        read_source(one_coco(tmp_path, document))


def test_boxes_in_the_wrong_units_are_pointed_out(tmp_path):
    with pytest.raises(UserError, match="not fractions"):
        read_source(one_coco(tmp_path, coco({"a.jpg": [("cat", 0.1, 0.1, 0.5, 0.5)]})))
    document = coco({"a.jpg": [CAT]})
    document["annotations"][0]["bbox"] = [25, 12, 35, 18]
    assert "corners and sizes mixed up" in read_source(one_coco(tmp_path, document)).warnings[0]


def test_model_labelled_boxes_are_marked_and_read_back(tmp_path):
    dataset = read_annotations(put(tmp_path / "in.json", coco({"a.jpg": [CAT, DOG]})))
    write_coco(replace(dataset, scores=np.float32([-1, 0.75])), tmp_path / "out.json")
    true, made = json.loads((tmp_path / "out.json").read_text())["annotations"]
    assert not {"model_labelled", "score"} & set(true)
    assert (made["model_labelled"], made["score"]) == (True, 0.75)
    assert read_annotations(tmp_path / "out.json").scores.tolist() == [-1, 0.75]


def test_real_annotations_equal_pycocotools():
    path = shared("coco_eval_pair") / "instances_val2014_100.json"
    dataset, reference = read_annotations(path), COCO(path)
    assert [dataset.image_id(image) for image in range(len(dataset))] == sorted(reference.getImgIds())
    expected = [box for id in sorted(reference.getImgIds()) for box in reference.imgToAnns[id]]
    assert [dataset.category_ids[label] for label in dataset.labels] == [
        box["category_id"] for box in expected
    ]
    assert dataset.areas.tolist() == [box["area"] for box in expected]
    assert dataset.ignore.tolist() == [box["iscrowd"] for box in expected]
    sizes = np.hstack([dataset.boxes[:, :2], dataset.boxes[:, 2:] - dataset.boxes[:, :2]])
    np.testing.assert_allclose(sizes, [box["bbox"] for box in expected])


@pytest.mark.parametrize("empty", [{"bbox": [], "segmentation": [], "area": 0}, {"bbox": None}])
def test_an_entry_with_an_empty_box_is_dropped(tmp_path, empty):
    document = coco({"a.jpg": [CAT, DOG]})
    document["annotations"][1] |= empty
    source = read_source(one_coco(tmp_path, document))
    assert boxes_of(source.splits["train"]) == {"a.jpg": [CAT]}
    assert repairs_of(source) == {"entry with an empty box dropped": 1}


def test_an_image_under_two_ids_is_pointed_out(tmp_path):
    document = coco({"a.jpg": [CAT], "b.jpg": [DOG]})
    document["images"][1]["file_name"] = "a.jpg"
    assert "listed more than once" in read_source(one_coco(tmp_path, document)).warnings[0]


def test_a_class_may_be_named_like_another_formats_key(tmp_path):
    assert read_source(one_coco(tmp_path, coco({"a.jpg": []}, {"shapes": 1}))).classes == ("shapes",)
