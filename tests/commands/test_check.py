import io
import json
import os
import subprocess
import sys

import pillow_heif
import pytest
from PIL import Image

from tests.readers.samples import CAT, CAT_ROW, DOG, DOG_ROW, SIZE, coco, lay_out, one_yolo, put, voc
from tests.shared_data import shared
from tgrd.cli import main


def check(capsys, *arguments):
    status = main(["check", *map(str, arguments)])
    return status, *capsys.readouterr()


@pytest.mark.parametrize(
    ("name", "classes_in_use", "counts", "repairs"),
    [
        (
            "asl_letters",
            26,
            {"train": (1512, 1512), "val": (144, 144)},
            {"split found under another path": 2},
        ),
        ("uno_crops", 15, {"train": (2400, 7200), "val": (500, 1500)}, {}),
        ("coco_tiny80", 80, {"train": (80, 705), "val": (80, 815)}, {}),
        ("coco_eval_pair", 70, {"val": (100, 839)}, {}),
        ("chess_roboflow", 12, {"test": (29, 376)}, {"unused parent category dropped": 1}),
        (
            "bccd",
            3,
            {"train": (205, 2804), "val": (87, 1137), "test": (72, 945)},
            {"box with no area dropped": 2},
        ),
    ],
)
def test_published_datasets(capsys, name, classes_in_use, counts, repairs):
    report = json.loads(check(capsys, shared(name), "--json")[1])
    splits = report["splits"]
    assert {split: (each["images"], each["boxes"]) for split, each in splits.items()} == counts
    assert (
        sum(any(each["per_class"][c] for each in splits.values()) for c in report["classes"])
        == classes_in_use
    )
    assert {kind: repair["count"] for kind, repair in report["repairs"].items()} == repairs


def test_report_and_conversion_leave_the_input_alone(tmp_path, capsys):
    root = one_yolo(tmp_path / "set", CAT_ROW + "0 0.5 0.5 1.04 0.5", "names: ['50% & <b>_x', dog]")
    before = {file: file.read_bytes() for file in root.rglob("*.*")}
    status, out, _ = check(capsys, root, "--write-coco", tmp_path / "out")
    assert status == 0 and "2 classes, 1 in use" in out and "train  1 image, 2 boxes" in out
    assert "repair: box clipped to its image: 1" in out and "2  50% & <b>_x\n" in out
    written = json.loads((tmp_path / "out/train.json").read_text())
    assert written["images"][0]["file_name"] == "../set/images/a.jpg"
    assert [box["bbox"] for box in written["annotations"]] == [[4, 2, 16, 8], [0, 5, 40, 10]]
    assert {file: file.read_bytes() for file in root.rglob("*.*")} == before


def test_oriented_boxes_are_not_taken_for_keypoints(tmp_path, capsys):
    status, out, _ = check(capsys, one_yolo(tmp_path, "0 0.5 0.05 0.52 0.15 0.6 0.13 0.58 0.03"))
    assert status == 0 and "1 box" in out and "keypoints" not in out


def test_the_input_is_never_overwritten(tmp_path, capsys):
    lay_out(tmp_path, {"a.jpg": None, "train.json": coco({"a.jpg": [CAT]})})
    for path in (tmp_path, tmp_path / "train.json"):
        status, _, error = check(capsys, path, "--write-coco", tmp_path)
        assert status == 1 and "never overwritten" in error


def test_labels_with_no_images_are_reported_but_some_missing_is_an_error(tmp_path, capsys):
    put(tmp_path / "val.json", coco({"b.jpg": [CAT]}))
    status, out, _ = check(capsys, tmp_path)
    assert status == 0 and "1 image, 1 box" in out and "No image was found" in out
    status, out, error = check(
        capsys, lay_out(tmp_path, {"a.jpg": None, "train.json": coco({"a.jpg": [CAT]})})
    )
    assert (status, out) == (1, "") and "b.jpg" in error


def test_an_ascii_locale_and_no_torch(tmp_path):
    lay_out(tmp_path / "set", {"é.jpg": None, "x.json": coco({"é.jpg": []}, {"crème": 1})})
    script = "import sys; from tgrd.cli import main; sys.exit(main() or 'torch' in sys.modules)"
    arguments = [sys.executable, "-c", script, "check", "set", "--write-coco", "out"]
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    subprocess.run(arguments, cwd=tmp_path, env=os.environ | locale, check=True, capture_output=True)
    assert json.loads((tmp_path / "out/train.json").read_text())["images"][0]["file_name"] == "../set/é.jpg"


def yolo(rows=CAT_ROW, settings="names: [cat, dog]"):
    yaml = f"train: images/train\n{settings}\n"
    return {"images/train/a.jpg": None, "labels/train/a.txt": rows, "data.yaml": yaml}


def coco_with(*entries):
    """One image with one cat, and these further annotations."""
    document = coco({"a.jpg": [CAT]})
    document["annotations"] += [{"id": 2, "image_id": 1, "category_id": 2} | entry for entry in entries]
    return {"a.jpg": None, "x.json": document}


def encoded(format):
    image, file = Image.linear_gradient("L").resize(SIZE).convert("RGB"), io.BytesIO()
    pillow_heif.from_pillow(image).save(file) if format == "HEIC" else image.save(file, format)
    return file.getvalue()


def second_image(name, content):
    return yolo() | {f"images/train/{name}": content, "labels/train/b.txt": CAT_ROW}


def other_format(folder, row):
    return {"images/a.jpg": None, f"{folder}/a.txt": row}


MASK = {"bbox": [0, 0, 1, 20], "iscrowd": 1, "segmentation": {"size": [20, 40], "counts": [0, 20, 780]}}
NDJSON = [
    {"type": "dataset", "task": "detect", "class_names": {"0": "cat"}},
    {"type": "image", "file": "a.jpg", "split": "train", "annotations": {"boxes": [[0, 0.3, 0.3, 0.4, 0.4]]}},
]
REPORTS = {  # the files, the exit status, and what must be said
    "coco-empty-bbox": (
        coco_with({"bbox": [], "segmentation": [], "area": 0}),
        0,
        ["1 image, 1 box", "empty box dropped: 1"],
    ),
    "coco-empty-image-marker": (
        coco_with({"category_id": 0, "bbox": ["0", 0, 0, 0.0]}, {"id": 3, "category_id": None, "bbox": None}),
        0,
        ["1 image, 1 box", "empty box dropped: 2"],
    ),
    "coco-box-of-no-class": (coco_with({"category_id": 0, "bbox": [0, 0, 5, 5]}), 1, ["0 is not listed"]),
    "cvat-painted-mask": (
        coco_with(MASK | {"attributes": {"occluded": False}}),
        0,
        ["1 image, 2 boxes\n", "`iscrowd` read as one object: 1"],
    ),
    "cvat-crowd": (
        coco_with(MASK | {"attributes": {"occluded": False, "is_crowd": True}}),
        0,
        ["(1 crowd or difficult)"],
    ),
    "class-of-crowds-only": (coco_with(MASK), 0, ["Every train box of dog is marked `iscrowd`", "to 0"]),
    "cvat-rotation-coco": (
        coco_with({"bbox": [15, 8, 10, 4], "attributes": {"occluded": False, "rotation": 90.0}}),
        0,
        ["enclosing box: 1"],
    ),
    "darknet-two-names-files": (
        {"obj/a.jpg": None, "obj/a.txt": CAT_ROW, "train.txt": "data/obj/a.jpg"}
        | {"obj.data": "classes = 1\ntrain = data/train.txt\nnames = data/obj.names"}
        | {"obj.names": "cat", "coco.names": "person\nbicycle"},
        0,
        ["1 class", "1  cat"],
    ),
    "duplicate-rows": (yolo(3 * CAT_ROW), 0, ["1 image, 1 box", "duplicate of a box dropped: 2"]),
    "heic": (second_image("b.HEIC", encoded("HEIC")), 0, ["2 images, 2 boxes"]),
    "heic-and-its-copy": (yolo() | {"images/train/a.heic": encoded("HEIC")}, 0, ["1 image, 1 box\n"]),
    "heic-called-missing": (second_image("b.heic", b"\0\0\0\x18ftypheic"), 0, ["unsupported", "b.heic"]),
    "jpeg-no-end-marker": (
        second_image("b.jpg", encoded("JPEG")[:-2]),
        0,
        ["2 images, 2 boxes", "no end marker read: 1"],
    ),
    "small-json": (
        {"a.jpg": None, "b.jpg": None, "x.json": coco({"a.jpg": [CAT], "b.jpg": [DOG]})},
        0,
        ["2 images, 2 boxes"],
    ),
    "missing-image-wrong-folder": (
        {"images/a.jpg": None, "annotations/instances_default.json": coco({"a.jpg": [CAT], "b.jpg": []})},
        1,
        [os.path.join("images", "b.jpg is missing")],  # noqa: PTH118
    ),
    "ndjson-silent": (
        {"images/train/a.jpg": None, "d.ndjson": "\n".join(map(json.dumps, NDJSON))},
        0,
        ["1 image, 1 box", "d.ndjson"],
    ),
    "pose-as-polygon": (
        yolo("0 0.5 0.5 0.4 0.4" + " 0.4 0.4 0.6 0.6" * 2, "names: [cat]\nkpt_shape: [4, 3]"),
        1,
        ["13 values", "needs 17"],
    ),
    "pose-wrong-message": (
        yolo("0 0.5 0.5 0.4 0.4" + " 0.4 0.6 2" * 4, "names: [cat]\nkpt_shape: [17, 3]"),
        1,
        ["does not fit `kpt_shape`"],
    ),
    "predictions-as-labels": (
        yolo(settings="names: [cat, dog]\nval: images/val")
        | {"images/val/a.jpg": None, "runs/detect/predict/labels/a.txt": DOG_ROW},
        0,
        ["val    1 image, 0 boxes", "a tool's output"],
    ),
    "voc-lists-ignored": (
        {f"images/{name}.jpg": None for name in "abc"}
        | {f"annotations/{name}.xml": voc(f"{name}.jpg", [CAT]) for name in "abc"}
        | {"train.txt": "./images/a.jpg ./annotations/a.xml\n./images/b.jpg ./annotations/b.xml"}
        | {"valid.txt": "./images/c.jpg ./annotations/c.xml", "label_list.txt": "cat"},
        0,
        ["train  2 images", "val    1 image"],
    ),
    "voc-visualization-folder": (
        {"JPEGImages/a.jpg": None, "AnnotationsVisualization/a.jpg": None}
        | {"Annotations/a.xml": voc("a.jpg", [CAT])},
        0,
        ["1 image, 1 box"],
    ),
    "yolo-without-images": (
        {"train.txt": "data/obj_train_data/a.jpg", "obj.names": "cat", "obj_train_data/a.txt": CAT_ROW}
        | {"screenshot.png": None},
        1,
        ["YOLO labels, but their images are missing"],
    ),
    "yaml-no-space": (yolo(settings="names:\n  0:cat\n  1:dog"), 1, ["line 3: put a space", "`0: cat`"]),
    "yaml-no-space-after-key": (yolo(settings="names:[cat, dog]"), 1, ["`names: [cat, dog]`"]),
    "yaml-no-space-in-list": (yolo(settings="names:\n  -cat\n  -dog"), 1, ["after the dash", "`- cat`"]),
    "visdrone": (other_format("annotations", "684,8,273,116,0,0,0,0\n"), 1, ["VisDrone's format"]),
    "dota": (other_format("labelTxt", "1.0 2.0 9.0 2.0 9.0 8.0 1.0 8.0 small-vehicle 0"), 1, ["DOTA's"]),
    "dota-header": (other_format("labels", "imagesource:GoogleEarth\ngsd:0.14\n"), 1, ["DOTA's"]),
    "kitti": (other_format("label_2", "Car 0.00 0 -1.57" + " 5.5" * 11), 1, ["KITTI's"]),
    "open-images-toolkit": (other_format("images/Label", "Traffic light 1.5 2 30 18.2"), 1, ["Open Images'"]),
    "open-images": (
        {"a.jpg": None, "train-annotations-bbox.csv": "ImageID,Source,LabelName,Confidence,XMin\n"},
        1,
        ["Open Images' format"],
    ),
}


@pytest.mark.parametrize("case", REPORTS)
def test_inputs_rebuilt_from_public_reports(tmp_path, capsys, case):
    files, status, words = REPORTS[case]
    got, *told = check(capsys, lay_out(tmp_path, files))
    assert got == status and all(word in "".join(told) for word in words), told
