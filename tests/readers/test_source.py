"""What holds for every format: classes, images, and the validation split."""

import shutil

import numpy as np
import pytest
from PIL import Image

from tests.readers.samples import (
    CAT,
    CAT_ROW,
    DOG,
    SIZE,
    boxes_of,
    coco,
    lay_out,
    one_coco,
    one_yolo,
    picture,
    put,
    repairs_of,
    splits_of,
)
from tgrd.common.errors import UserError
from tgrd.data.images import open_rgb
from tgrd.readers.classes import near_duplicates
from tgrd.readers.source import read_source, with_validation


def two_splits(root, train, val):
    return lay_out(root, {"a.jpg": None, "b.jpg": None, "train.json": train, "val.json": val})


def test_splits_are_matched_by_name_and_keep_their_own_ids(tmp_path):
    train = coco({"a.jpg": [CAT]}, {"cat": 1, "dog": 2, "emu": 3})
    source = read_source(two_splits(tmp_path, train, coco({"b.jpg": [DOG]}, {"dog": 1, "cat": 3})))
    assert splits_of(source) == {"train": {"a.jpg": [CAT]}, "val": {"b.jpg": [DOG]}}
    assert source.splits["train"].classes == source.splits["val"].classes == ("cat", "dog", "emu")
    assert [dataset.category_ids for dataset in source.splits.values()] == [(1, 2, 3), (3, 1, 4)]
    assert repairs_of(source) == {"class numbered differently matched by name": 2}


def test_near_duplicates_are_pointed_out_until_an_alias_joins_them(tmp_path):
    train = coco({"a.jpg": [("Car", *CAT[1:])]}, {"Car": 1, "sofa": 2})
    two_splits(tmp_path, train, coco({"b.jpg": [("car ", *DOG[1:])]}, {"car ": 1, "couch": 2}))
    assert "'Car' and 'car' are kept apart" in read_source(tmp_path).warnings[0]
    source = read_source(tmp_path, aliases={"Car": "car", "sofa": "couch", "absent": "x"})
    assert (source.classes, source.warnings) == (("car", "couch"), [])
    assert splits_of(source)["train"] == {"a.jpg": [("car", *CAT[1:])]}


def test_which_names_are_near():
    names = ["hot dog", "Hot_Dogs", "café", "cafe", "1-10", "11-0", "bus", "bu", "cat"]
    assert near_duplicates(names) == [["hot dog", "Hot_Dogs"], ["café", "cafe"]]


@pytest.mark.parametrize("orientation", [5, 6, 7, 8])
def test_boxes_drawn_on_the_stored_pixels_turn_with_them(tmp_path, orientation):
    stored, exif = Image.new("RGB", SIZE), Image.Exif()
    stored.paste("white", CAT[1:])
    exif[0x0112] = orientation
    stored.save(tmp_path / "a.png", exif=exif)
    train = read_source(put(tmp_path / "x.json", coco({"a.png": [CAT]}))).splits["train"]
    assert train.sizes.tolist() == [[20, 40]]
    assert tuple(train.boxes[0]) == open_rgb(train.path(0)).getbbox()


def test_boxes_drawn_on_the_upright_image_stay(tmp_path):
    for root in (one_coco(tmp_path / "c", coco({"a.jpg": [CAT]})), one_yolo(tmp_path / "y", CAT_ROW)):
        picture(next(root.rglob("a.jpg")), SIZE[::-1], orientation=6)
        assert boxes_of(read_source(root).splits["train"]) == {"a.jpg": [CAT]}


@pytest.mark.parametrize(("size", "orientation"), [((80, 40), 6), ((20, 40), None)])
def test_a_size_that_does_not_fit_is_an_error(tmp_path, size, orientation):
    picture(one_coco(tmp_path, coco({"a.jpg": [CAT]})) / "a.jpg", size, orientation)
    with pytest.raises(UserError, match=r"a\.jpg is \d+ x \d+, but its labels say 40 x 20"):
        read_source(tmp_path)


def test_truncated_and_missing_images_are_all_named(tmp_path):
    one_coco(tmp_path, coco({"a.jpg": [CAT], "cut.jpg": [], "gone.jpg": []}))
    put(tmp_path / "cut.jpg", (tmp_path / "a.jpg").read_bytes()[:-200])
    with pytest.raises(
        UserError, match=r"(?s)2 of the train images.*cut\.jpg is truncated.*gone\.jpg is missing"
    ):
        read_source(tmp_path)
    assert (read_source(tmp_path, verify=False).splits["train"].digests != 0).tolist() == [True, True, False]


def test_a_replaced_image_changes_the_dataset(tmp_path):
    before = read_source(one_yolo(tmp_path / "set", CAT_ROW)).splits["train"].digests
    shutil.copy(picture(tmp_path / "other.jpg"), tmp_path / "set/images/a.jpg")
    assert read_source(tmp_path / "set").splits["train"].digests != before


def test_identical_images_in_train_and_val_are_pointed_out(tmp_path):
    two_splits(tmp_path, coco({"a.jpg": [CAT]}), coco({"b.jpg": [DOG]}))
    shutil.copy(tmp_path / "a.jpg", tmp_path / "b.jpg")
    source = read_source(tmp_path)
    assert "Identical images are in train and val: 1" in source.warnings[0]
    assert with_validation(source) == (source.splits["train"], source.splits["val"])


@pytest.mark.parametrize("only", ["train", "val", "test"])
def test_a_seeded_split_keeps_identical_images_together(tmp_path, only):
    for index in range(10):
        shutil.copy(picture(tmp_path / only / f"{index}.png"), tmp_path / only / f"copy{index}.png")
    source = read_source(tmp_path)
    train, val = with_validation(source, 0.3, seed=1)
    assert (list(source.splits), len(train), len(val)) == ([only], 14, 6)
    assert not np.isin(val.digests, train.digests).any()
    assert with_validation(source, 0.3, seed=1)[1].files.tolist() == val.files.tolist()
    assert with_validation(source, 0.3, seed=2)[1].files.tolist() != val.files.tolist()


def test_test_images_stay_out_of_a_seeded_split(tmp_path):
    source = read_source(lay_out(tmp_path, dict.fromkeys(["train/a.jpg", "train/b.jpg", "test/c.jpg"])))
    assert sorted(name for part in with_validation(source, 0.01) for name in boxes_of(part)) == [
        "a.jpg",
        "b.jpg",
    ]
    with pytest.raises(UserError, match="only one distinct image"):
        with_validation(read_source(tmp_path / "test"))
