import pytest

from tests.readers.samples import (
    CAT,
    CAT_ROW,
    DOG,
    DOG_ROW,
    boxes_of,
    lay_out,
    one_yolo,
    put,
    repairs_of,
)
from tgrd.common.errors import UserError
from tgrd.readers.source import read_source


def train_boxes(root):
    return boxes_of(read_source(root).splits["train"])


def test_a_box_slightly_outside_is_clipped_and_a_flat_one_dropped(tmp_path):
    source = read_source(one_yolo(tmp_path, "0 0.5 0.5 1.037 0.5\n1 0.5 0.5 0 0.5"))
    assert boxes_of(source.splits["train"]) == {"a.jpg": [("cat", 0, 5, 40, 15)]}
    assert repairs_of(source) == {"box clipped to its image": 1, "box with no area dropped": 1}


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("0 12 6 16 8", "Divide pixel values"),
        ("0 0,3 0,3 0,4 0,4", "commas"),
        ("0,0.3,0.3,0.4,0.4", "commas"),
        ("2 0.3 0.3 0.4 0.4", "no class has the index 2"),
        ("-1 0.3 0.3 0.4 0.4", "no class has the index -1"),
        ("cat 0.3 0.3 0.4 0.4", "class index is 'cat'"),
        ("0 0.3 0.3 0.4 0.4 0.9", "6 values"),
        ("0 0.3 nan 0.4 0.4", "must be a number"),
    ],
)
def test_a_bad_row_is_named_by_file_and_line(tmp_path, row, message):
    with pytest.raises(UserError, match=rf"a\.txt, line 3: .*{message}"):
        read_source(one_yolo(tmp_path, f"{CAT_ROW}\n{row}"))


def test_polygons_and_boxes_share_a_file(tmp_path):
    source = read_source(one_yolo(tmp_path, CAT_ROW + "1 0.25 0.25 0.75 0.3 0.5 0.75"))
    assert boxes_of(source.splits["train"]) == {"a.jpg": [CAT, DOG]}
    assert repairs_of(source) == {"polygon read as its box": 1}


def test_keypoints_are_not_a_polygon(tmp_path):
    one_yolo(tmp_path, "0 0.3 0.3 0.4 0.4 0.9 0.9 0.8 0.8", "names: [cat]\nkpt_shape: [2, 2]")
    assert train_boxes(tmp_path) == {"a.jpg": [CAT]}


def test_images_without_boxes_are_negatives_and_labels_without_images_are_named(tmp_path):
    extra = {"images/b.jpg": None, "labels/b.txt": "\n", "images/c.jpg": None, "labels/d.txt": DOG_ROW}
    source = read_source(lay_out(one_yolo(tmp_path, CAT_ROW), extra | {"labels/classes.txt": "cat\ndog"}))
    assert boxes_of(source.splits["train"]) == {"a.jpg": [CAT], "b.jpg": [], "c.jpg": []}
    assert repairs_of(source) == {"image with no label file read as a negative": 1}
    assert source.warnings == [f"Not read, as their images are missing: {tmp_path / 'labels/d.txt'}."]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_windows_files_read_as_clean_ones(tmp_path, encoding):
    files = {
        "Data.YML": "train: images\r\nnames: [cat, crème]\r\n".encode(encoding),
        "Images/Été 1.v2.JPG": None,
        "Labels/e\u0301te\u0301 1.v2.TXT": " 0.0\t3e-1  .3 +0.4 0.40 \r\n\r\n".encode(encoding),
    }
    source = read_source(lay_out(tmp_path, files))
    assert (source.classes, boxes_of(source.splits["train"])) == (("cat", "crème"), {"Été 1.v2.JPG": [CAT]})


def test_names_stay_as_typed(tmp_path):
    one_yolo(tmp_path, CAT_ROW, "names: [no, 007, 1.10, null, true, =1+1, 50% & <b>_x]")
    assert read_source(tmp_path).classes == ("no", "007", "1.10", "null", "true", "=1+1", "50% & <b>_x")


def test_indices_may_have_gaps(tmp_path):
    train = read_source(one_yolo(tmp_path, "5" + DOG_ROW[1:], "names: {5: dog, 2: cat}")).splits["train"]
    assert (train.category_ids, boxes_of(train)) == ((2, 5), {"a.jpg": [DOG]})


def test_classes_without_names_are_numbers(tmp_path):
    source = read_source(lay_out(tmp_path, {"a.jpg": None, "a.txt": DOG_ROW}))
    assert source.classes == ("0", "1") and "classes.txt" in source.warnings[0]
    put(tmp_path / "a.txt", "1000000000" + DOG_ROW[1:])
    with pytest.raises(UserError, match="no class has the index"):
        read_source(tmp_path)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("nc: 3\nnames: [cat, dog]", "`nc` is 3, but `names` has 2"),
        ("names: cat dog", "must give every class a name"),
        ("names: {cat: 0}", "must be a whole number"),
        ("names:\n  0: cat\n  0: dog", "line 4.*duplicate key"),
        ("nc: 999999999", "past the limit"),
    ],
)
def test_bad_settings_are_named(tmp_path, settings, message):
    with pytest.raises(UserError, match=rf"data\.yaml.*{message}"):
        read_source(one_yolo(tmp_path, CAT_ROW, settings))
