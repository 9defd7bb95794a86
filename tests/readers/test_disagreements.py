"""Datasets that say one thing in two places. None is misread in silence."""

import pytest

from tests.readers.samples import (
    CAT,
    CAT_ROW,
    DOG,
    DOG_ROW,
    coco,
    lay_out,
    one_coco,
    repairs_of,
    splits_of,
    voc,
)
from tgrd.common.errors import UserError
from tgrd.readers.coco.annotations import read_annotations
from tgrd.readers.source import read_source

AS_DOG = ("dog", *CAT[1:])
YOLO = {
    "images/train/a.jpg": None,
    "images/val/b.jpg": None,
    "labels/train/a.txt": CAT_ROW,
    "labels/val/b.txt": CAT_ROW,
}
YAML = {"data.yaml": "train: images/train\nval: images/val\nnames: [cat, dog]\n"}


def read(root, files):
    return read_source(lay_out(root, files))


def notes(**ids):
    return {"categories": [{"id": id, "name": name} for name, id in ids.items()], "info": {}}


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("labels/val/classes.txt", "dog\ncat\n"),
        ("labels/classes.txt", "bird\ncat\ndog\n"),
        ("obj.names", "Dog\r\nCat"),
        ("notes.json", notes(cat=1, dog=0)),
    ],
)
def test_a_list_that_takes_one_class_for_another_stops_the_read(tmp_path, name, content):
    with pytest.raises(UserError, match=rf"{name} .*disagrees with .*data\.yaml.*index 0"):
        read(tmp_path, YOLO | YAML | {name: content})


@pytest.mark.parametrize(
    ("more", "warning"),
    [
        ({"labels/val/classes.txt": "Cat \n"}, None),
        ({"classes.txt": "cat\nbird\ndog\n", "coco.names": "person\ndog\ncat\n"}, None),
        ({"dataset.yaml": YAML["data.yaml"], "notes.json": "[]", "images/val/b.txt": CAT_ROW}, None),
        ({"classes.txt": "chat\nchien\n"}, "'chat' by the first and 'cat' by the second"),
        ({"old.yaml": YAML["data.yaml"].replace("cat, dog", "dog, cat")}, "old.yaml names the classes"),
        ({"data.yaml": YAML["data.yaml"] + "valid: images/train"}, "`valid` is not read"),
        ({"images/val/b.txt": DOG_ROW}, "two label files that differ"),
    ],
)
def test_other_differences_get_a_warning_and_harmless_ones_none(tmp_path, more, warning):
    source = read(tmp_path, YOLO | YAML | more)
    assert splits_of(source) == {"train": {"a.jpg": [CAT]}, "val": {"b.jpg": [CAT]}}
    assert [warning in each for each in source.warnings] == ([True] if warning else [])


def test_without_a_yaml_each_folder_goes_by_its_own_list(tmp_path):
    source = read(
        tmp_path, YOLO | {"labels/train/classes.txt": "cat\ndog", "labels/val/classes.txt": "dog\ncat"}
    )
    assert splits_of(source) == {"train": {"a.jpg": [CAT]}, "val": {"b.jpg": [AS_DOG]}}
    assert repairs_of(source) == {"folder with its own list of classes matched by name": 1}


@pytest.mark.parametrize(
    ("ids", "rows", "listed"),
    [
        ({"cat": 1, "dog": 2}, (1, 2), True),
        ({"cat": 7, "dog": 0}, (7, 0), True),
        ({"cat": 1, "dog": 0}, (1, 0), True),
        ({"cat": 1, "dog": 2}, (1, 2), False),
        ({"cat": 1, "dog": 2}, (0, 1), True),  # renumbered since, for Ultralytics
    ],
)
def test_label_studios_rows_go_by_the_ids_of_its_notes(tmp_path, ids, rows, listed):
    files = {"images/a.jpg": None, "labels/a.txt": f"{rows[0]}{CAT_ROW[1:]}{rows[1]}{DOG_ROW[1:]}"}
    source = read(
        tmp_path, files | {"notes.json": notes(**ids)} | ({"classes.txt": "cat \ndog"} if listed else {})
    )
    assert splits_of(source) == {"train": {"a.jpg": [CAT, DOG]}}
    assert bool(source.warnings) == (rows != tuple(ids.values()))


def test_faulty_notes_are_not_passed_over(tmp_path):
    faulty = {"categories": [{"id": 1}], "info": {"contributor": "Label Studio"}}
    with pytest.raises(UserError, match=r"notes\.json: each category needs"):
        read(tmp_path, YOLO | {"classes.txt": "cat\ndog", "notes.json": faulty})


def test_a_yaml_copied_from_label_studios_list_does_not_hide_its_ids(tmp_path):
    rows = {"labels/train/a.txt": DOG_ROW, "labels/val/b.txt": DOG_ROW}
    with pytest.raises(UserError, match=r"notes\.json .*index 1 is 'cat'"):
        read(tmp_path, YOLO | YAML | rows | {"classes.txt": "cat\ndog", "notes.json": notes(cat=1, dog=2)})


def with_cat(top=None, **changes):
    document = coco({"a.jpg": [CAT]}) | (top or {})
    document["annotations"][0] |= changes
    return document


OUTLINE = [[4, 2, 20, 3, 9, 10]]


@pytest.mark.parametrize(
    "document",
    [
        with_cat(bbox=[4, 2, 20, 10], bbox_mode=0),
        with_cat(bbox=[4, 2, 20, 10], bbox_mode="BoxMode.XYXY_ABS", area=128),
        with_cat({"info": {"bbox_format": "xyxy"}}, bbox=[4, 2, 20, 10]),
        with_cat({"bbox_format": "[x1, y1, x2, y2]"}, bbox=[4, 2, 20, 10]),
        with_cat({"info": {"bbox_format": "xmin,ymin,xmax,ymax"}}, bbox=[4, 2, 20, 10]),
        with_cat({"bbox_format": "x_center y_center w h (pixels)"}, bbox=[12, 6, 16, 8]),
        with_cat(bbox=[4, 2, 20, 10], bbox_mode="absolute", bbox_format="x_min, y_min, x_max, y_max"),
        with_cat(bbox=[0.1, 0.1, 0.5, 0.5], bbox_format="normalized xyxy"),
        with_cat(bbox=[0.1, 0.1, 0.5, 0.5], bbox_mode="<BoxMode.XYXY_REL: 2>"),
        with_cat(bbox=[0.1, 0.1, 0.5, 0.5], bbox_mode=2),
        with_cat(bbox=[0.1, 0.1, 0.4, 0.4], bbox_mode=3),
        with_cat(bbox=[12, 6, 8, 16, 90], bbox_mode=4),
        with_cat(bbox=[4, 2, 20, 10], area=128),
        with_cat(bbox=[4, 2, 20, 10], area=200, segmentation=OUTLINE),
        with_cat(bbox=[12, 6, 16, 8], area=128, segmentation=OUTLINE),
    ],
)
def test_a_coco_box_in_another_mode_is_converted_and_counted(tmp_path, document):
    source = read_source(one_coco(tmp_path, document))
    assert splits_of(source) == {"train": {"a.jpg": [CAT]}}
    assert [kind.endswith("converted") for kind in source.repairs] == [True]


@pytest.mark.parametrize("changes", [{"bbox_mode": 1}, {"area": 60}, {"area": 60, "segmentation": OUTLINE}])
def test_a_masks_smaller_area_changes_no_box(tmp_path, changes):
    source = read_source(one_coco(tmp_path, with_cat(**changes)))
    assert splits_of(source) == {"train": {"a.jpg": [CAT]}} and not source.repairs and not source.warnings


@pytest.mark.parametrize("said", [{"bbox_format": "[x, y, width, height]"}, {"bbox_mode": "absolute"}])
def test_cocos_own_mode_may_be_spelled_out(tmp_path, said):
    source = read_source(one_coco(tmp_path, with_cat(said, **said)))
    assert splits_of(source) == {"train": {"a.jpg": [CAT]}} and not source.repairs and not source.warnings


@pytest.mark.parametrize(
    ("document", "warning"),
    [
        (with_cat({"bbox_format": "yolo"}, area=128), "their values are pixels"),
        (with_cat(bbox_mode=3), "their values are pixels"),
        (with_cat(bbox=[4, 2, 20, 10], bbox_mode=2, area=128), "read as corners"),
        (with_cat(bbox=[12, 6, 16, 8], bbox_format="yolo", segmentation=OUTLINE), "read as centre"),
        (with_cat({"bbox_format": "as in our other files"}), "not known"),
    ],
)
def test_a_stale_or_unknown_mode_gets_a_warning_and_harms_no_box(tmp_path, document, warning):
    source = read_source(one_coco(tmp_path, document))
    assert splits_of(source) == {"train": {"a.jpg": [CAT]}}
    assert [warning in each for each in source.warnings] == [True]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bbox_format": "yolo"}, "their values are pixels"),
        ({"bbox_format": "ymin, xmin, ymax, xmax"}, "not known"),
        ({"bbox_format": "xyxy", "bbox_mode": 1}, "disagree"),
    ],
)
def test_a_box_with_two_possible_meanings_stops_the_read(tmp_path, changes, message):
    with pytest.raises(UserError, match=message):
        read_source(one_coco(tmp_path, with_cat(**changes)))


def test_a_mode_that_the_areas_belie_stops_the_read(tmp_path):
    with pytest.raises(UserError, match=r"says that its boxes are corners .* those of x, y, width"):
        read_source(one_coco(tmp_path, with_cat(bbox_mode=0, area=128)))


@pytest.mark.parametrize("area", [128, 200])
def test_scoring_reads_as_pycocotools_does_and_says_so(tmp_path, capsys, area):
    truth = read_annotations(
        one_coco(tmp_path, with_cat(bbox=[4, 2, 20, 10], bbox_mode=0, area=area)) / "labels.json"
    )
    assert truth.boxes.tolist() == [[4, 2, 24, 12]] and "corners scored as" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"category_name": "dog"}, "`category_name`"),
        ({"segmentation": [[30, 12, 38, 13, 33, 19]]}, "do not enclose"),
    ],
)
def test_a_coco_entry_at_odds_with_itself_gets_a_warning(tmp_path, changes, warning):
    source = read_source(one_coco(tmp_path, with_cat(**changes)))
    assert splits_of(source) == {"train": {"a.jpg": [CAT]}} and warning in source.warnings[0]


def test_cocos_ignore_flag_counts_although_iscrowd_is_0(tmp_path):
    assert read_source(one_coco(tmp_path, with_cat(ignore=1, iscrowd=0))).splits["train"].ignore.tolist() == [
        True
    ]


def devkit(**lists):
    boxes = {"a": CAT, "b": DOG, "c": CAT, "d": DOG}
    files = {f"JPEGImages/{stem}.jpg": None for stem in boxes}
    files |= {f"Annotations/{stem}.xml": voc(f"{stem}.jpg", [box]) for stem, box in boxes.items()}
    return files | {f"ImageSets/Main/{name}.txt": rows for name, rows in lists.items()}


@pytest.mark.parametrize(
    ("lists", "said"),
    [
        ({"cat_train": "a.jpg 1\nb.jpg -1", "cat_val": "c.jpg 1\nd.jpg -1"}, None),
        ({"cat_train": "a  1\r\n", "dog_train": "b\t1", "cat_val": "c 1", "dog_val": "d 0"}, None),
        ({"trainval": "a\nb\nc\nd", "cat_train": "a 1\nb -1", "cat_val": "c 1\nd -1"}, None),
        ({"train": "a 1\nb -1", "val": "JPEGImages/c.jpg Annotations/c.xml\nd.xml"}, None),
        ({"cat_train": "a 1\nb -1", "cat_val": "c 1\nd -1", "dog_val": "b 1"}, "both train and val"),
        ({"train": "a\nb", "val": "c\nd", "cat_train": "a 1\nc 1"}, "differ from their split's list"),
        ({"train": "a\nb", "val": "c\nd", "cat_test": "x 1\ny -1"}, "not here: x in"),
        ({"cat_train": "a 1\nb 1", "cat_val": "c 1\nd -1"}, "their labels have no box: b.jpg"),
    ],
)
def test_vocs_lists_of_single_classes_give_the_splits(tmp_path, lists, said):
    source = read(tmp_path, devkit(**lists))
    assert splits_of(source) == {
        "train": {"a.jpg": [CAT], "b.jpg": [DOG]},
        "val": {"c.jpg": [CAT], "d.jpg": [DOG]},
    }
    assert [said in each for each in (*source.repairs, *source.warnings)] == ([True] if said else [])


def test_an_absent_image_is_a_fault_where_only_lists_of_single_classes_give_the_splits(tmp_path):
    with pytest.raises(UserError, match=r"cat_val\.txt, line 1: the image 'x' is missing"):
        read(tmp_path, devkit(cat_train="a 1", cat_val="x 1"))


def test_lists_of_single_classes_beside_another_format_are_named(tmp_path):
    source = read(tmp_path, YOLO | YAML | {"ImageSets/Main/cat_val.txt": "a 1"})
    assert "cat_val.txt" in source.warnings[0]


def test_a_list_overrules_a_folder_and_that_is_counted(tmp_path):
    source = read(
        tmp_path,
        YOLO | {"classes.txt": "cat", "train.txt": "images/val/b.jpg", "val.txt": "images/train/a.jpg"},
    )
    assert splits_of(source) == {"train": {"b.jpg": [CAT]}, "val": {"a.jpg": [CAT]}}
    assert repairs_of(source) == {"image in another split's folder read as its list says": 2}
