import json
import os
import subprocess
import sys

import pytest

from tests.readers.samples import CAT, CAT_ROW, coco, lay_out, one_yolo, put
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


@pytest.mark.parametrize(
    ("case", "status", "words"),
    [
        ("coco-empty-bbox", 0, ["1 image, 1 box", "empty box dropped: 1"]),
        ("cvat-rotation-coco", 0, ["enclosing box: 1"]),
        ("darknet-two-names-files", 0, ["1 class", "1  cat"]),
        ("duplicate-rows", 0, ["1 image, 1 box", "duplicate of a box dropped: 2"]),
        ("heic-called-missing", 0, ["unsupported", "b.heic"]),
        ("jpeg-no-end-marker", 0, ["2 images, 2 boxes", "no end marker read: 1"]),
        ("json-reserves-2gib", 0, ["2 images, 2 boxes"]),
        ("missing-image-wrong-folder", 1, [os.path.join("images", "b.jpg is missing")]),  # noqa: PTH118
        ("ndjson-silent", 0, ["1 image, 1 box", "d.ndjson"]),
        ("pose-as-polygon", 1, ["13 values", "needs 17"]),
        ("pose-wrong-message", 1, ["does not fit `kpt_shape`"]),
        ("predictions-as-labels", 0, ["val    1 image, 0 boxes", "a tool's output"]),
        ("voc-lists-ignored", 0, ["train  2 images", "val    1 image"]),
        ("voc-visualization-folder", 0, ["1 image, 1 box"]),
        ("yolo-without-images", 1, ["YOLO labels, but their images are missing"]),
    ],
)
def test_inputs_rebuilt_from_public_reports(capsys, case, status, words):
    got, *told = check(capsys, shared(f"../cases/{case}/data"))
    assert got == status and all(word in "".join(told) for word in words), told
