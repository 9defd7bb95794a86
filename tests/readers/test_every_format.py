"""Faults and oddities that any format can have are met alike in all of them."""

import json
import shutil

import pytest

from tests.readers.samples import (
    CAT,
    DOG,
    DOG_ROW,
    FORMATS,
    coco,
    dataset_in,
    labels_in,
    lay_out,
    picture,
    put,
    repairs_of,
    splits_of,
)
from tgrd.common.errors import UserError
from tgrd.readers.source import read_source

TWO = {"a.jpg": [CAT], "b.jpg": [DOG]}
THREE = TWO | {"c.jpg": [CAT, DOG]}
HEIC = b"\0\0\0\x18ftypheic" + bytes(40)

every_format = pytest.mark.parametrize("format", FORMATS)


@every_format
@pytest.mark.parametrize(
    ("names", "row"),
    [
        (("train.txt", "valid.txt"), "./images/{0}.jpg ./annotations/{0}.xml"),
        (("splits/train_list.txt", "splits/val_list.txt"), "{0}"),
        (("ImageSets/Segmentation/train.txt", "ImageSets/Segmentation/val.txt"), "{0}"),
        (("ImageSets/Main/train2020.txt", "ImageSets/Main/val2020.txt"), "{0}"),
        (("2012_train.txt", "2012_val.txt"), "C:\\data\\images\\{0}.jpg 4,2,20,10,0"),
    ],
)
def test_lists_give_the_splits(tmp_path, format, names, row):
    lists = {names[0]: f"{row.format('a')}\r\n{row.format('c')}\r\n", names[1]: row.format("b")}
    source = read_source(dataset_in(format, tmp_path, THREE, lists))
    assert (source.format, source.warnings) == (format, [])
    assert splits_of(source) == {"train": {"a.jpg": [CAT], "c.jpg": [CAT, DOG]}, "val": {"b.jpg": [DOG]}}


@every_format
def test_a_validation_list_alone_keeps_its_images_from_training(tmp_path, format):
    source = read_source(dataset_in(format, tmp_path, TWO, {"val.txt": "images/b.jpg"}))
    assert splits_of(source) == {"train": {"a.jpg": [CAT]}, "val": {"b.jpg": [DOG]}}


def test_unlabelled_images_follow_lists_too(tmp_path):
    source = read_source(lay_out(tmp_path, {"a.jpg": None, "b.jpg": None, "val.txt": "a.jpg"}))
    assert (splits_of(source), source.warnings) == ({"train": {"b.jpg": []}, "val": {"a.jpg": []}}, [])


@pytest.mark.parametrize(
    ("format", "more"),
    [
        ("yolo", {"data.yaml": "train: images\nnames: [cat, dog]", "val.txt": "images/b.jpg"}),
        ("voc", {"ImageSets/Main/train.txt": "a\nb", "val.txt": "images/b.jpg"}),
        ("coco", {"val.txt": "elsewhere/z.jpg"}),
        ("labelme", {"val.csv": "file\nb.jpg"}),
    ],
)
def test_a_list_that_is_not_used_is_named(tmp_path, format, more):
    source = read_source(dataset_in(format, tmp_path, TWO, more))
    assert splits_of(source) == {"train": TWO}
    assert len(source.warnings) == 1 and str(tmp_path / "val.") in source.warnings[0]


@every_format
@pytest.mark.parametrize(
    "output",
    [
        {"runs/detect/predict/labels/a.txt": DOG_ROW, "runs/detect/predict/a.jpg": None},
        {
            "mine/try3/args.yaml": "task: detect",
            "mine/try3/weights/best.pt": "",
            "mine/try3/labels.jpg": None,
        },
        {"out/results.json": [], "out/drawn/images/a.jpg": None},
        {"val_predictions.json": coco({"a.jpg": []}) | {"annotations": [{"score": 0.5}]}},
    ],
    ids=["ultralytics", "named run", "tgrd predict", "coco results"],
)
def test_a_tools_output_is_neither_labels_nor_images(tmp_path, format, output):
    source = read_source(dataset_in(format, tmp_path, TWO, output))
    assert (source.format, splits_of(source)) == (format, {"train": TWO})
    assert str(tmp_path / next(iter(output)).split("/")[0]) in source.warnings[0]


@every_format
@pytest.mark.parametrize("folder", ["AnnotationsVisualization", "previews"])
def test_drawn_copies_are_not_the_images(tmp_path, format, folder):
    train = read_source(dataset_in(format, tmp_path, TWO, {f"{folder}/a.jpg": None})).splits["train"]
    assert [train.path(image) for image in range(len(train))] == [tmp_path / "images" / name for name in TWO]


@every_format
def test_exact_duplicates_are_dropped_and_counted(tmp_path, format):
    source = read_source(dataset_in(format, tmp_path, {"a.jpg": [CAT, DOG, CAT, CAT], "b.jpg": [CAT]}))
    assert splits_of(source) == {"train": {"a.jpg": [CAT, DOG], "b.jpg": [CAT]}}
    assert repairs_of(source) == {"exact duplicate of a box dropped": 2}


@every_format
def test_broken_links_to_other_files_are_passed_over(tmp_path, format):
    dataset_in(format, tmp_path, TWO)
    for name in ("stats.json", "hyp.yaml", "notes.xml"):
        (tmp_path / name).symlink_to("gone")
    (tmp_path / "loop.txt").symlink_to("loop.txt")
    source = read_source(tmp_path)
    assert (splits_of(source), repairs_of(source)) == ({"train": TWO}, {"broken link skipped": 4})


@every_format
def test_a_broken_link_to_labels_is_never_passed_over(tmp_path, format):
    label = dataset_in(format, tmp_path, TWO) / next(iter(labels_in(format, TWO)))
    label.unlink()
    label.symlink_to("gone")
    with pytest.raises(UserError, match=f"{label.name} is a link to gone, which is missing"):
        read_source(tmp_path)


@pytest.mark.parametrize("format", ["coco", "cvat", "ndjson"])
def test_a_missing_image_is_named_where_the_others_are(tmp_path, format):
    (dataset_in(format, tmp_path, TWO) / "images/b.jpg").unlink()
    with pytest.raises(UserError, match=r"images.b\.jpg is missing"):
        read_source(tmp_path)


@pytest.mark.parametrize("format", ["yolo", "voc", "labelme"])
def test_labels_without_any_of_their_images_say_so(tmp_path, format):
    lay_out(tmp_path, labels_in(format, TWO) | {"screenshot.png": None})
    with pytest.raises(UserError, match=r"labels, but their images are missing: .*a\.\w+, "):
        read_source(tmp_path)


@every_format
def test_heic_is_unsupported_and_not_missing(tmp_path, format):
    dataset_in(format, tmp_path, {"a.jpg": [CAT], "b.heic": [DOG]}, {"images/b.heic": HEIC})
    source = read_source(tmp_path, skip_bad=True)
    told = " ".join([*source.warnings, *source.skipped.values()]).replace(str(tmp_path), "")
    assert splits_of(source) == {"train": {"a.jpg": [CAT]}}
    assert "unsupported" in told and "b.heic" in told and "missing" not in told


@every_format
def test_a_table_of_labels_is_named(tmp_path, format):
    source = read_source(dataset_in(format, tmp_path, TWO, {"more_annotations.csv": "a.jpg,1,2,3,4"}))
    assert len(source.warnings) == 1 and "more_annotations.csv" in source.warnings[0]


@pytest.mark.parametrize("name", ["d.ndjson", "export.parquet", "gt.mat", "boxes.pkl", "labels.zip"])
def test_unknown_files_beside_images_are_named(tmp_path, name):
    source = read_source(lay_out(tmp_path, {"a.jpg": None, name: '{"x": 1}'}))
    assert source.format == "images" and name in source.warnings[0]


def spoil_labels(root, format):
    """Make one coordinate of DOG, which only b.jpg has, no number."""
    good, bad = {
        "coco": ("[10, 5,", '["x", 5,'),
        "yolo": ("1 0.5", "1 x"),
        "voc": (">10</xmin>", ">x</xmin>"),
        "cvat": ('xtl="10"', 'xtl="x"'),
        "labelme": ("[10, 5]", '["x", 5]'),
        "ndjson": ("[1, 0.5", '[1, "x"'),
    }[format]
    for name in labels_in(format, TWO):
        put(root / name, (root / name).read_text().replace(good, bad))


def cut_image(root, format):
    put(root / "images/b.jpg", (root / "images/b.jpg").read_bytes()[:-200])


def crop_image(root, format):
    picture(root / "images/b.jpg", (30, 20))


@pytest.mark.parametrize(
    ("format", "spoil", "reason"),
    [
        (format, spoil, reason)
        for format in FORMATS
        for spoil, reason in (
            (spoil_labels, "must be a number"),
            (cut_image, "truncated"),
            (crop_image, "30 x 20"),
        )
        if (format, spoil) != ("yolo", crop_image)  # YOLO declares no size
    ],
)
def test_a_fault_stops_the_read_or_is_skipped_with_its_image(tmp_path, format, spoil, reason):
    spoil(dataset_in(format, tmp_path, {"a.jpg": [CAT], "b.jpg": [CAT, DOG], "c.jpg": [CAT]}), format)
    with pytest.raises(UserError, match=f"(?s){reason}.*--skip-bad.*skip_bad"):
        read_source(tmp_path)
    source = read_source(tmp_path, skip_bad=True)
    assert splits_of(source) == {"train": {"a.jpg": [CAT], "c.jpg": [CAT]}}
    (skipped,) = json.loads(json.dumps(source.as_json()))["skipped"]
    assert skipped["file"].endswith("b.jpg") and reason in skipped["reason"] and reason in source.summary()


@pytest.mark.parametrize("format", ["voc", "labelme"])
def test_the_image_of_a_skipped_label_file_is_no_negative(tmp_path, format):
    lists = {"train.txt": "a\nb", "val.txt": "c"}
    put(dataset_in(format, tmp_path, THREE, lists) / list(labels_in(format, THREE))[1], "")
    assert splits_of(read_source(tmp_path, skip_bad=True))["train"] == {"a.jpg": [CAT]}


def test_skipping_everything_is_an_error(tmp_path):
    shutil.rmtree(dataset_in("coco", tmp_path, TWO) / "images")
    with pytest.raises(UserError, match=r"(?s)every image is faulty.*a\.jpg is missing"):
        read_source(tmp_path, skip_bad=True)


def test_a_fault_of_the_whole_file_is_not_skipped(tmp_path):
    put(dataset_in("coco", tmp_path, TWO) / "annotations/instances_default.json", '{"images": [')
    with pytest.raises(UserError, match="not valid JSON") as error:
        read_source(tmp_path, skip_bad=True)
    assert "--skip-bad" not in str(error.value)
