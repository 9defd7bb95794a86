"""Models that give only boxes, in one ONNX graph with others, against their own predictions."""

import copy
import sys
from types import SimpleNamespace

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
import transformers
from PIL import Image

from tests.detectors.teachers import test_hugging_face as hugging_face
from tests.detectors.teachers import test_onnx as made_up
from tests.importing import test_ultralytics_kinds as stock
from tests.importing import test_yolov5 as classic
from tests.importing.cases import detections, enliven, lively_detector, photo
from tgrd.common.errors import UserError
from tgrd.detectors.teachers.results_file import ResultsFile
from tgrd.exporting.to_onnx import write_onnx
from tgrd.importing.any import load_teacher
from tgrd.merging.models.joined import Joined

# Halved, these need no rounding, so that all libraries give the YOLOv5 the same pixels.
IMAGES = [photo(*size).resize((2 * size[0], 2 * size[1]), Image.NEAREST) for size in ((128, 70), (50, 128))]


def joined(*models):
    """Each model's classes get its number, so that all are kept."""
    named = [(model, [f"{number} {name}" for name in model.classes]) for number, model in enumerate(models)]
    return Joined.of_named(named, [name for _, names in named for name in names])


def exported(model, folder):
    """The graph is run as a user would run it, on an image at its own size."""
    write_onnx(model, folder / "joined.onnx")
    assert {node.domain for node in onnx.load(folder / "joined.onnx").graph.node} == {""}
    session = onnxruntime.InferenceSession(folder / "joined.onnx")

    def run(image):
        boxes, scores, labels = session.run(None, {"image": np.asarray(image)})[:3]
        return [(model.classes[label], *rest) for label, *rest in zip(labels, scores, boxes, strict=True)]

    return run


def assert_nearly_same(ours, theirs):
    """Two libraries' resizing differs by a grey level, which an untrained network makes much of."""
    assert theirs and abs(len(ours) - len(theirs)) <= len(theirs) // 10
    matched = [
        any(
            name == label and abs(score - own) < 0.02 and np.abs(box - corners).max() < 2
            for label, own, corners in ours
        )
        for name, score, box in theirs
    ]
    assert np.mean(matched) >= 0.85


def yolov5(folder):
    network = classic.classic_network()
    enliven(network, lambda: classic.reference(network, photo(128, 96)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "models", SimpleNamespace())
        patch.setitem(sys.modules, "models.yolo", SimpleNamespace(Model=classic.Model, Detect=classic.Detect))
        torch.save({"model": network, "opt": {"imgsz": 128}}, folder / "v5.pt")
    return load_teacher(folder / "v5.pt")


def ultralytics_kind(kind):
    def make(folder):
        torch.save({"model": stock.KINDS[kind][0](), "train_args": {"imgsz": 192}}, folder / "model.pt")
        return load_teacher(folder / "model.pt")

    return make


def transformers_kind(kind, **processing):
    def make(folder):
        settings, processor, size, _ = hugging_face.KINDS[kind]
        torch.manual_seed(1)
        config = transformers.AutoConfig.for_model(kind, **hugging_face.SMALL, **copy.deepcopy(settings))
        network = transformers.AutoModelForObjectDetection.from_config(config).eval()
        for parameter in network.parameters():
            if parameter.ndim > 1:
                torch.nn.init.kaiming_normal_(parameter, nonlinearity="linear")
        if kind == "detr":
            network.class_labels_classifier.bias.data[3] = 4
        network.save_pretrained(folder)
        getattr(transformers, processor)(**{"size": size} | processing).save_pretrained(folder)
        return load_teacher(folder)

    return make


def own_export(folder):
    write_onnx(lively_detector("fcos"), folder / "own.onnx")
    return load_teacher(folder / "own.onnx")


PADDED = {"size": {"max_height": 96, "max_width": 96}, "pad_size": {"height": 96, "width": 128}}
MAKERS = {
    "yolov5": yolov5,
    "rt-detr": ultralytics_kind("rtdetr"),
    "one-to-one": ultralytics_kind("26-one-to-one"),
    "detr": transformers_kind("detr"),
    "padded detr": transformers_kind("detr", **PADDED),
    "hugging face rt-detr": transformers_kind("rt_detr"),
    "own export": own_export,
}


@pytest.mark.parametrize("kind", MAKERS)
def test_each_kind_gives_its_own_boxes_from_the_graph(kind, tmp_path):
    model = MAKERS[kind](tmp_path)
    run = exported(model, tmp_path)
    for image in IMAGES:
        assert_nearly_same(run(image), detections(model, image))
    assert model.flops() > 0


def test_graphs_of_every_layout_size_and_opset_share_one(tmp_path):
    models = []
    for number, layout in enumerate(made_up.LAYOUTS.values()):
        path = made_up.write(
            tmp_path / f"{number}.onnx", *layout, dynamic=number % 2, opset=(12, 17, 20)[number % 3]
        )
        models.append(load_teacher(path))
    found = exported(joined(*models), tmp_path)(made_up.IMAGE)
    assert sorted(name for name, *_ in found) == [f"{number} blé" for number in range(len(models))]
    np.testing.assert_allclose([box for *_, box in found], [made_up.BOX] * len(models), atol=1)


def test_a_detector_beside_them_keeps_its_size_and_the_graph_can_be_joined_again(tmp_path):
    model = joined(
        load_teacher(made_up.write(tmp_path / "a.onnx", *made_up.LAYOUTS["plain"])), lively_detector("fcos")
    )
    run, again = exported(model, tmp_path), load_teacher(tmp_path / "joined.onnx")
    twice = exported(again, tmp_path)
    for image in IMAGES:
        for found in (
            run(image),
            twice(image),
            [(*row[:2], np.array(row[2])) for row in detections(again, image)],
        ):
            assert_nearly_same(found, detections(model, image))


@pytest.mark.parametrize("task", made_up.EXTRAS)
def test_a_graphs_masks_keypoints_and_angles_reach_the_joined_graph(task, tmp_path):
    graphs = (
        made_up.with_extras(tmp_path / "a.onnx", task),
        made_up.write(tmp_path / "b.onnx", *made_up.LAYOUTS["final"]),
    )
    write_onnx(joined(*map(load_teacher, graphs)), tmp_path / "joined.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "joined.onnx")
    _, _, labels, extras = session.run(None, {"image": np.asarray(made_up.IMAGE)})
    made_up.assert_has_the_extra(task, extras[labels.argmin()])


def test_a_graphs_operations_are_counted_as_torch_counts_them(tmp_path):
    assert own_export(tmp_path).flops() == pytest.approx(lively_detector("fcos").flops(), rel=0.01)


def test_what_has_no_onnx_form_is_named(tmp_path):
    (tmp_path / "a.json").write_text(
        '[{"file_name": "a", "category_name": "a", "bbox": [0, 0, 1, 1], "score": 1}]'
    )
    with pytest.raises(UserError, match="holds no network"):
        write_onnx(ResultsFile.read(tmp_path / "a.json", None), tmp_path / "a.onnx")
    model = MAKERS["detr"](tmp_path)

    def shift_by_a_constant_of_the_trace(network, arguments, inputs, outputs):
        outputs.pred_boxes = outputs.pred_boxes + int(inputs["pixel_values"].shape[3]) / 999

    model.network.register_forward_hook(shift_by_a_constant_of_the_trace, with_kwargs=True)
    with pytest.raises(UserError, match=r"\(detr\) has no ONNX form here .*another shape"):
        write_onnx(model, tmp_path / "a.onnx")
    assert not (tmp_path / "a.onnx").exists()
