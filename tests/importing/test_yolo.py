"""From Ultralytics' own trainer to us, and back to stock Ultralytics."""

import json

import pytest
import torch

from tests.importing.cases import (
    NAMES,
    assert_same_detections,
    detections,
    draw_dataset,
    lively_detector,
    photo,
    run_without_tgrd,
    train_with_ultralytics,
)
from tgrd.cli import main
from tgrd.common.errors import UserError
from tgrd.detectors.model_file import save
from tgrd.detectors.yolo.library import ultralytics
from tgrd.importing.any import load_any, load_teacher
from tgrd.merging.models.stock_file import write_ultralytics

_STOCK = """
import json
from ultralytics import YOLO
report = {}
for path, images in json.loads(sys.argv[1]).items():
    results = YOLO(path).predict(images, conf=0.05, max_det=100)
    report[path] = [[(r.names[int(c)], s, box) for *box, s, c in r.boxes.data.tolist()] for r in results]
report["names"] = list(YOLO("grown.pt").names.values())
report["AP"] = [
    YOLO(path).val(data="data.yaml", plots=False, workers=0).box.map for path in ("trained.pt", "grown.pt")
]
print(json.dumps(report))
"""
ADDED = [f"new {index}" for index in range(90)]  # past the count that changes the stock head's width


def check_round_trip(name, folder, epochs):
    train_with_ultralytics(name, draw_dataset(folder), epochs).rename(folder / "trained.pt")
    imported = load_any(folder / "trained.pt")
    assert (imported.classes, imported.spec.image_size) == (NAMES, (64, 64))
    torch.manual_seed(0)
    models = {"trained.pt": imported, "grown.pt": imported.with_classes([*NAMES, *ADDED])}
    models["26.pt"] = lively_detector("yolo", (160, 160), backbone="yolo26n")
    for file in ("grown.pt", "26.pt"):
        save(models[file], folder / "ours.safetensors")
        assert (
            main(
                ["export", str(folder / "ours.safetensors"), "--format=ultralytics", f"--out={folder / file}"]
            )
            == 0
        )
    spec = models["grown.pt"].spec  # the file's class branch is as wide as stock builds it for these classes
    widened = spec.model_copy(update={"yolo": spec.yolo | {"class_width": min(100, len(spec.classes))}})
    assert load_any(folder / "grown.pt").spec == widened

    photo(160, 96).save(folder / "photo.png")
    images = {file: [f"images/{index}.png" for index in range(8)] for file in models} | {
        "26.pt": ["photo.png"]
    }
    stock = json.loads(run_without_tgrd(_STOCK, folder, json.dumps(images)).splitlines()[-1])
    for file, model in models.items():
        assert sum(map(len, stock[file])) >= 10
        for image, theirs in zip(images[file], stock[file], strict=True):
            assert_same_detections(detections(model, folder / image), theirs, least=0)
    assert stock["names"] == [*NAMES, *ADDED]
    assert stock["AP"][0] > 0.2
    assert stock["AP"][1] == pytest.approx(stock["AP"][0], abs=0.02)
    return stock


def test_a_trained_yolo_predicts_alike_here_and_after_export(tmp_path):
    check_round_trip("yolov8n", tmp_path, epochs=12)


@pytest.fixture(scope="module")
def yolo():
    return lively_detector("yolo", (160, 160), backbone="yolo11n")


@pytest.fixture
def checkpoint(yolo, tmp_path):
    """A function that saves a changed copy of a stock checkpoint."""

    def write(change):
        write_ultralytics(yolo, tmp_path / "model.pt")
        content = torch.load(tmp_path / "model.pt", weights_only=False)
        change(content["model"])
        torch.save(content, tmp_path / "model.pt")
        return tmp_path / "model.pt"

    return write


def test_a_release_whose_sppf_had_no_activation_is_rebuilt_as_it_was(checkpoint):
    path = checkpoint(lambda network: setattr(network.model[9].cv1, "act", torch.nn.Identity()))
    pixels = torch.rand(1, 3, 64, 64)
    expected = torch.load(path, weights_only=False)["model"](pixels)[0]
    torch.testing.assert_close(load_any(path).network(pixels)[0], expected)


def test_aliases_rename_and_then_classes_choose(yolo, checkpoint):
    chosen = load_teacher(
        checkpoint(id), aliases={"red": "blé", "blé": "red"}, classes=["red"], image_size=(160, 160)
    )
    assert chosen.classes == ("red",)
    ours = {tuple(round(side) for side in box) for _, _, box in detections(chosen, photo(160, 96))}
    best = next(box for name, _, box in detections(yolo, photo(160, 96)) if name == "blé")
    assert tuple(round(side) for side in best) in ours


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"aliases": {"Red": "x"}}, "alias for 'Red'.*Did you mean 'red'"),
        ({"aliases": {"red": "x"}, "classes": ["red"]}, "choice of 'red'"),
        ({"aliases": {"red": "blé"}}, "2 classes would be called 'blé'"),
        ({"classes": []}, "no class was chosen"),
        ({"names": ["one"]}, "has 3 classes"),
    ],
)
def test_a_wrong_choice_of_classes_is_explained(checkpoint, choice, message):
    with pytest.raises(UserError, match=message):
        (load_teacher if "classes" in choice else load_any)(checkpoint(id), **choice)


@pytest.mark.parametrize(
    "change",
    [
        lambda network: network.yaml.update(activation="print('evaluated')"),
        lambda network: network.yaml["backbone"].append([-1, 1, "nn.Linear", [8, 8]]),
        lambda network: network.yaml["backbone"][0][3].append("m"),
        lambda network: network.yaml["backbone"].append([-1, 10**6, "Conv", [8]]),
    ],
)
def test_a_layer_table_may_hold_only_stock_layers_and_numbers(checkpoint, change, capsys):
    with pytest.raises(UserError, match=r"model\.pt: the YOLO layer table holds"):
        load_any(checkpoint(change))
    assert "evaluated" not in capsys.readouterr().out


def test_our_own_file_is_held_to_the_same_rule(yolo, tmp_path, capsys):
    changed = yolo.with_classes(NAMES)
    changed.spec.yolo["table"]["activation"] = "print('evaluated')"
    save(changed, tmp_path / "model.safetensors")
    with pytest.raises(UserError, match="layer table holds"):
        load_any(tmp_path / "model.safetensors")
    assert "evaluated" not in capsys.readouterr().out


def test_a_layer_that_the_table_does_not_give_is_explained(checkpoint):
    with pytest.raises(UserError, match=r"model.1.act is a Tanh.*do not fit.*export it to ONNX"):
        load_any(checkpoint(lambda network: setattr(network.model[1], "act", torch.nn.Tanh())))


@pytest.mark.parametrize(
    ("kind", "table", "task"),
    [
        ("SemanticSegmentationModel", "yolo26n-sem.yaml", "semantic segmentation"),
        ("ClassificationModel", "yolo11n-cls.yaml", "classification"),
    ],
)
def test_other_tasks_are_refused(kind, table, task, tmp_path):
    torch.save({"model": getattr(ultralytics("nn.tasks"), kind)(table, verbose=False)}, tmp_path / "other.pt")
    with pytest.raises(UserError, match=f"other.pt is an? {task} model"):
        load_any(tmp_path / "other.pt")
