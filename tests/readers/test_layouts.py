"""Each tool's export is detected, and gives the same boxes."""

import os
import shutil
from pathlib import Path

import pytest

from tests.readers.samples import (
    CAT,
    CAT_ROW,
    DOG,
    DOG_ROW,
    coco,
    cvat,
    labelme,
    lay_out,
    ndjson,
    put,
    splits_of,
    voc,
)
from tgrd.common.errors import UserError
from tgrd.readers.source import read_source

TWO_SPLITS = {"train": {"a.jpg": [CAT]}, "val": {"b.jpg": [DOG]}}
ONE_SPLIT = {"train": {"a.jpg": [CAT], "b.jpg": [DOG]}}
A_JSON, B_JSON = coco({"a.jpg": [CAT]}), coco({"b.jpg": [DOG]})
A_XML, B_XML = voc("a.jpg", [CAT]), voc("b.jpg", [DOG])
NAMES = "cat\ndog\n"
ULTRALYTICS = {
    "images/train/a.jpg": None,
    "images/val/b.jpg": None,
    "labels/train/a.txt": CAT_ROW,
    "labels/val/b.txt": DOG_ROW,
}
ROBOFLOW = {
    "train/images/a.jpg": None,
    "valid/images/b.jpg": None,
    "train/labels/a.txt": CAT_ROW,
    "valid/labels/b.txt": DOG_ROW,
    "README.roboflow.txt": "Exported.",
}

LAYOUTS = {
    "coco 2017": {
        "train2017/a.jpg": None,
        "val2017/b.jpg": None,
        "annotations/instances_train2017.json": A_JSON,
        "annotations/instances_val2017.json": B_JSON,
        "annotations/captions_val2017.json": {"images": [], "annotations": []},
        "annotations/person_keypoints_val2017.json": B_JSON,
    },
    "coco roboflow": {
        "train/a.jpg": None,
        "valid/b.jpg": None,
        "train/_annotations.coco.json": A_JSON,
        "valid/_annotations.coco.json": B_JSON,
    },
    "coco cvat": {
        "images/Train/a.jpg": None,
        "images/Validation/b.jpg": None,
        "annotations/instances_Train.json": A_JSON,
        "annotations/instances_Validation.json": B_JSON,
    },
    "coco label-studio unsplit": {
        "images/a.jpg": None,
        "images/b.jpg": None,
        "result.json": coco({"images/a.jpg": [CAT], "../../label-studio/media/upload/3/b.jpg": [DOG]}),
    },
    "yolo ultralytics": ULTRALYTICS
    | {"pets.yaml": "path: pets\ntrain: images/train\nval: images/val\ntest:\nnames:\n  1: dog\n  0: cat\n"},
    "yolo stale-path": ULTRALYTICS
    | {"data.yaml": "path: C:\\Users\\me\ntrain: images\\train\nval: /old/images/val\nnames: [cat, dog]"},
    "yolo list-files": ULTRALYTICS
    | {
        "data.yaml": "Train: Train.txt\nValidation: [lists/val.txt]\nnames: [cat, dog]",
        "Train.txt": "./images/train/a.jpg\n",
        "lists/val.txt": "data/images/val/b.jpg\r\n\r\n",
    },
    "yolo roboflow": ROBOFLOW
    | {"data.yaml": "train: ../train/images\nval: ../valid/images\nnc: 2\nnames: ['cat', 'dog']"},
    "yolo no-yaml": ROBOFLOW | {"classes.txt": NAMES},
    "yolo cvat": {
        "obj.names": NAMES,
        "obj.data": "classes = 2",
        "train.txt": "data/obj_train_data/a.jpg\n",
        "valid.txt": "data/obj_valid_data/b.jpg\n",
        "obj_train_data/a.jpg": None,
        "obj_valid_data/b.jpg": None,
        "obj_train_data/a.txt": CAT_ROW,
        "obj_valid_data/b.txt": DOG_ROW,
    },
    "yolo label-studio unsplit": {
        "classes.txt": NAMES,
        "notes.json": {"categories": [{"id": 0, "name": "cat"}], "info": {}},
        "images/a.jpg": None,
        "images/b.jpg": None,
        "labels/a.txt": CAT_ROW,
        "labels/b.txt": DOG_ROW,
    },
    "yolo labelimg unsplit": {
        "photos/a.jpg": None,
        "photos/b.jpg": None,
        "saved/classes.txt": NAMES,
        "saved/a.txt": CAT_ROW,
        "saved/b.txt": DOG_ROW,
    },
    "voc devkit": {
        "VOC2007/JPEGImages/a.jpg": None,
        "VOC2007/JPEGImages/b.jpg": None,
        "VOC2007/SegmentationClass/a.png": None,
        "VOC2007/Annotations/a.xml": A_XML,
        "VOC2007/Annotations/b.xml": B_XML,
        "VOC2007/ImageSets/Main/train.txt": "a\n",
        "VOC2007/ImageSets/Main/val.txt": "b\n",
        "VOC2007/ImageSets/Main/trainval.txt": "a\nb\n",
        "VOC2007/ImageSets/Main/cat_val.txt": "b -1\n",
        "VOC2007/ImageSets/Segmentation/val.txt": "a\n",
    },
    "voc roboflow": {"train/a.jpg": None, "valid/b.jpg": None, "train/a.xml": A_XML, "valid/b.xml": B_XML},
    "voc cvat unsplit": {
        "labelmap.txt": "background:0,0,0::\ncat:1,2,3::\n",
        "JPEGImages/a.jpg": None,
        "JPEGImages/b.jpg": None,
        "Annotations/a.xml": A_XML,
        "Annotations/b.xml": B_XML,
        "ImageSets/Main/default.txt": "a\nb\n",
    },
    "voc labelimg unsplit": {"a.jpg": None, "b.jpg": None, "a.xml": A_XML, "b.xml": voc("IMG_7.jpg", [DOG])},
    "cvat project": {
        "images/Train/a.jpg": None,
        "images/Validation/b.jpg": None,
        "annotations.xml": cvat(ONE_SPLIT["train"], subsets=["Train", "Validation"]),
    },
    "cvat tasks": {
        "train/images/a.jpg": None,
        "val/images/b.jpg": None,
        "train/annotations.xml": cvat(TWO_SPLITS["train"]),
        "val/annotations.xml": cvat(TWO_SPLITS["val"]),
    },
    "labelme beside": {
        "train/a.jpg": None,
        "val/b.jpg": None,
        "train/a.json": labelme("a.jpg", [CAT]) | {"imageData": "A" * 50_000},
        "val/b.json": labelme("IMG_7.jpg", [DOG]),
        "labels.txt": "__ignore__\n_background_\ncat\ndog\n",
    },
    "ndjson ultralytics": {
        "pets/images/train/a.jpg": None,
        "pets/images/val/b.jpg": None,
        "pets.ndjson": ndjson(TWO_SPLITS, path="pets"),
    },
}
LEFTOVERS = {
    ".DS_Store": b"\0\1",
    "__MACOSX/train/a.jpg": b"\0",
    "Thumbs.db": b"\0",
    "stats_train.json": {"mean": 1},
    "labels/train.cache": b"\0",
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layout_is_detected_among_leftovers(tmp_path, monkeypatch, name):
    shadows = {str(Path(file).with_name("._" + Path(file).name)): b"\0\5" for file in LAYOUTS[name]}
    lay_out(tmp_path / "my données", LAYOUTS[name] | LEFTOVERS | shadows)
    monkeypatch.chdir(tmp_path)
    source = read_source(Path("my données"))
    assert (source.format, source.classes, source.warnings) == (name.split()[0], ("cat", "dog"), [])
    assert splits_of(source) == (ONE_SPLIT if "unsplit" in name else TWO_SPLITS)
    for dataset in source.splits.values():
        assert dataset.path(0).parts[0] == "my données" and dataset.labelled.all()
    monkeypatch.chdir("my données")
    assert splits_of(read_source(Path())) == splits_of(source)


@pytest.mark.parametrize(
    "name",
    [
        "coco 2017",
        "yolo ultralytics",
        "yolo no-yaml",
        "voc roboflow",
        "cvat project",
        "labelme beside",
        "ndjson ultralytics",
    ],
)
def test_images_may_lie_elsewhere(tmp_path, name):
    files = {
        ("pictures/" if content is None else "set/") + file: content
        for file, content in LAYOUTS[name].items()
    }
    lay_out(tmp_path, files)
    assert splits_of(read_source(tmp_path / "set", images=tmp_path / "pictures")) == TWO_SPLITS


def test_one_file_may_be_given(tmp_path):
    lay_out(tmp_path, LAYOUTS["coco 2017"] | LAYOUTS["yolo ultralytics"])
    assert splits_of(read_source(tmp_path / "annotations/instances_val2017.json")) == {
        "val": {"b.jpg": [DOG]}
    }
    assert splits_of(read_source(tmp_path / "pets.yaml")) == TWO_SPLITS
    assert "several formats (yolo, coco)" in read_source(tmp_path).warnings[0]
    assert read_source(tmp_path, format="coco").splits["val"].path(0) == tmp_path / "val2017/b.jpg"


@pytest.mark.parametrize("name", LAYOUTS)
def test_directory_order_changes_nothing(tmp_path, monkeypatch, name):
    lay_out(tmp_path / "set", LAYOUTS[name])
    read_source(tmp_path / "set").splits["train"].save(tmp_path / "forwards")
    scan = os.scandir

    class Backwards(list):
        def __enter__(self):
            return self

        def __exit__(self, *error):
            pass

    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", lambda folder: Backwards(list(scan(folder))[::-1]))
        read_source(tmp_path / "set").splits["train"].save(tmp_path / "backwards")
    assert (tmp_path / "forwards").read_bytes() == (tmp_path / "backwards").read_bytes()


def test_a_copy_is_read_and_not_the_original_that_it_names(tmp_path):
    original = tmp_path / "original"
    settings = f"path: {original}\ntrain: images/train\nval: val.txt\nnames: [cat, dog]"
    lay_out(original, ULTRALYTICS | {"data.yaml": settings, "val.txt": str(original / "images/val/b.jpg")})
    copy = shutil.copytree(original, tmp_path / "copy")
    assert all(dataset.path(0).is_relative_to(copy) for dataset in read_source(copy).splits.values())


def test_a_missing_split_does_not_take_the_images_of_the_others(tmp_path):
    settings = "train: images/train\nval: images/val\ntest: test/images\nnames: [cat, dog]"
    source = read_source(lay_out(tmp_path, ULTRALYTICS | {"data.yaml": settings}))
    assert splits_of(source) == TWO_SPLITS and "no test split" in source.warnings[0]
    put(tmp_path / "data.yaml", settings.replace("images/train", "images/trian"))
    with pytest.raises(UserError, match="`train` is 'images/trian', which was not found"):
        read_source(tmp_path)


def test_splits_that_reuse_names_keep_their_own_files(tmp_path):
    source = read_source(
        lay_out(tmp_path / "y", ULTRALYTICS | {"classes.txt": NAMES, "images/test/a.jpg": None})
    )
    assert splits_of(source)["test"] == {"a.jpg": []}
    files = LAYOUTS["coco roboflow"] | {"valid/_annotations.coco.json": coco({"a.jpg": [], "b.jpg": [DOG]})}
    with pytest.raises(UserError, match=r"valid.a\.jpg is missing"):
        read_source(lay_out(tmp_path / "c", files))


def test_images_alone_have_no_classes(tmp_path):
    source = read_source(lay_out(tmp_path, {"test_tubes/a.jpg": None, "b.PNG": None, "README.txt": "Hello"}))
    assert (source.format, source.classes, source.warnings) == ("images", (), [])
    assert splits_of(source) == {"train": {"b.PNG": [], "a.jpg": []}}


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.json": {"shapes": []}}, "not COCO, YOLO or Pascal VOC"),
        ({"export.json": ""}, "not valid JSON"),
        ({"export.ndjson": ""}, "is empty"),
        ({"export.xml": "<export><image>"}, "not valid XML"),
        ({"annotations.xml": "<annotations><image/></annotations>"}, "name is missing"),
        ({"one.json": A_JSON, "two.json": A_JSON}, "Several COCO files"),
        ({"labels/other.txt": CAT_ROW}, "no image has a label file"),
        ({"x/a.txt": CAT_ROW, "y/a.txt": DOG_ROW}, "could be in any of"),
        ({"a.txt": CAT_ROW, "classes.txt": NAMES, "obj.names": "dog\ncat"}, "name different classes"),
        ({"a.xml": A_XML, "b.xml": A_XML}, "both describe"),
    ],
)
def test_labels_that_cannot_be_placed_are_not_taken_for_none(tmp_path, files, message):
    with pytest.raises(UserError, match=message):
        read_source(lay_out(tmp_path, files | {"a.jpg": None}))
