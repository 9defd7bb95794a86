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
    splits_of,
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
        ("0 0.3 0.3 0.4 0.4 0.9 17", "no confidence or track id"),
        ("0 0.3 0.3 0.4 0.4 1 0.5 0.5 0.5 0.5 0 0.1 0.1 0.1 0.1", "several boxes"),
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


@pytest.mark.parametrize("values", ["0.2 0.2 0.4 0.2 0.4 0.4 0.2 0.4", "0.2 0.2 2 0.4 0.2 2"])
def test_a_row_that_does_not_fit_kpt_shape_is_no_polygon(tmp_path, values):
    one_yolo(tmp_path, f"0 0.3 0.3 0.4 0.4 {values}", "names: [cat]\nkpt_shape: [4, 3]")
    with pytest.raises(UserError, match="does not fit `kpt_shape`: that needs 17"):
        read_source(tmp_path)


@pytest.mark.parametrize(
    "values", ["0.2 0.2 2", "0.2 0.2 2 0 0 0", "0.2 0.2 1 0.4 0.4 1 0 0 0", "0 0 0 " * 4]
)
def test_visibility_flags_tell_keypoints_without_kpt_shape(tmp_path, values):
    source = read_source(one_yolo(tmp_path, f"0 0.3 0.3 0.4 0.4 {values}"))
    assert boxes_of(source.splits["train"]) == {"a.jpg": [CAT]}
    assert repairs_of(source) == {"box with keypoints read as its box": 1}


@pytest.mark.parametrize(
    ("rows", "doubt"),
    [
        ("0 0.7 0.7 0.2 0.2 0.65 0.65 0.75 0.65 0.75 0.75 0.65 0.75", "kpt_shape"),
        ("0 0.7 0.7 0.2 0.2 0.65 0.65 0.91 0.75 0.75 0.88", "kpt_shape"),
        ("0 0.3 0.3 0.4 0.4 0.87 1", "track id"),
        ("0 0.5 0.5 0.7 0.5 0.7 0.7 0.5 0.7\n1 0.1 0.1 0.3 0.1 0.3 0.3 0.1 0.3", None),
        ("0 0.6 0.6 0.9 0.6 1 0.8 1 1 0.6 1", None),
    ],
)
def test_rows_that_may_not_be_polygons_are_pointed_out(tmp_path, rows, doubt):
    source = read_source(one_yolo(tmp_path, rows))
    assert [doubt in warning for warning in source.warnings] == ([True] if doubt else [])
    assert list(repairs_of(source)) == ["polygon read as its box"]


def test_darknets_data_file_names_the_classes_and_the_lists(tmp_path):
    files = {
        "cfg/coco.data": "classes= 80\ntrain = /home/coco/trainvalno5k.txt\nnames = data/coco.names",
        "data/coco.names": "person\nbicycle",
        "data/pets.data": "classes = 2\ntrain = data/learn.txt\nvalid = data/test.txt\nnames=data/pets.list",
        "data/pets.list": "cat\ndog",
        "data/learn.txt": "data/obj/a.jpg",
        "data/test.txt": "data/obj/b.jpg",
        "data/obj/a.txt": CAT_ROW,
        "data/obj/b.txt": DOG_ROW,
    }
    lay_out(tmp_path, files | {"data/obj/a.jpg": None, "data/obj/b.jpg": None})
    for path in (tmp_path, tmp_path / "data/pets.data"):
        source = read_source(path)
        assert splits_of(source) == {"train": {"a.jpg": [CAT]}, "val": {"b.jpg": [DOG]}}
        assert source.warnings == []


TWO_FOLDERS = {"images/train/a.jpg": None, "labels/train/a.txt": CAT_ROW, "images/val/b.jpg": None}


def test_a_split_that_was_moved_and_renamed_is_found(tmp_path):
    settings = "train: ../train/images\nval: ../valid/images\nnames: [cat, dog]"
    source = read_source(
        lay_out(tmp_path, TWO_FOLDERS | {"labels/val/b.txt": DOG_ROW, "data.yaml": settings})
    )
    assert splits_of(source) == {"train": {"a.jpg": [CAT]}, "val": {"b.jpg": [DOG]}}
    assert repairs_of(source) == {"split found under another path": 2}


@pytest.mark.parametrize(("folder", "boxes"), [("try2/out/labels", []), ("labels/valid", [DOG])])
def test_a_split_with_no_labels_takes_none_from_a_stray_folder(tmp_path, folder, boxes):
    settings = "train: images/train\nval: images/val\nnames: [cat, dog]"
    source = read_source(lay_out(tmp_path, TWO_FOLDERS | {f"{folder}/b.txt": DOG_ROW, "data.yaml": settings}))
    assert splits_of(source)["val"] == {"b.jpg": boxes}
    assert any("may hold predictions" in warning for warning in source.warnings) == (not boxes)


def test_labelled_images_that_the_yaml_leaves_out_are_named(tmp_path):
    settings = "train: images/train\nnames: [cat, dog]"
    source = read_source(
        lay_out(tmp_path, TWO_FOLDERS | {"labels/val/b.txt": DOG_ROW, "data.yaml": settings})
    )
    assert len(source.warnings) == 1 and str(tmp_path / "images/val/b.jpg") in source.warnings[0]


@pytest.mark.parametrize(
    ("name", "fault"), [("b.heic", "is an unsupported kind of HEIC"), ("c.jpg", "is missing")]
)
def test_a_listed_image_that_is_not_read_is_named_in_its_real_folder(tmp_path, name, fault):
    files = {"train.txt": f"data/obj/a.jpg\ndata/obj/{name}", "obj/a.txt": CAT_ROW, "obj/b.heic": "x"}
    with pytest.raises(UserError) as error:
        read_source(lay_out(tmp_path, files | {"obj/a.jpg": None}))
    assert f"{tmp_path / 'obj' / name} {fault}" in str(error.value)
