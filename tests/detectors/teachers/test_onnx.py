"""Graphs that box the red pixels of their input, in each library's layout; and tgrd's own export."""

import copy
import io
import warnings

import numpy as np
import onnx
import pytest
import torch
from PIL import Image, ImageDraw

from tests.detectors.teachers.shared import rows, through_a_model_file
from tests.importing.cases import assert_same_detections, detections, lively_detector, photo
from tgrd.api import Model
from tgrd.common.errors import UserError
from tgrd.detectors.model_file import header_of
from tgrd.exporting.to_onnx import write_onnx
from tgrd.importing.any import load_any, load_teacher

BOX = (120, 20, 180, 70)
IMAGE = Image.new("RGB", (200, 90), (0, 0, 255))
ImageDraw.Draw(IMAGE).rectangle((BOX[0], BOX[1], BOX[2] - 1, BOX[3] - 1), fill=(255, 0, 0))
NAMED = {"names": "{0: 'cat', 1: 'blé'}", "stride": "32"}
ULTRALYTICS = NAMED | {"task": "detect", "imgsz": "[160, 160]"}
POSE = ULTRALYTICS | {"task": "pose", "kpt_shape": "[1, 2]"}


class RedFinder(torch.nn.Module):
    """`arrange` makes the output from the red pixels' corners, centre and size, and the input's size."""

    def __init__(self, arrange, has_masks):
        super().__init__()
        self.arrange, self.has_masks = arrange, has_masks

    def forward(self, images):
        red = (images[0, 0] > 0.5).float()
        spans = [red.amax(axis) for axis in (0, 1)]
        low = torch.stack([(span.cumsum(0) == 0).float().sum() for span in spans])
        size = torch.stack([span.sum() for span in spans])
        whole = torch._shape_as_tensor(images)[[3, 2, 3, 2]].float()
        output = self.arrange(torch.cat([low, low + size]), torch.cat([low + size / 2, size]), whole)
        output = output[None].expand(images.shape[0], -1, -1)
        if not self.has_masks:
            return output
        upper = red * (red.cumsum(0) <= size[1] / 2)  # the mask is the upper half of the box
        return output, torch.nn.functional.avg_pool2d(upper[None, None], 4) - 0.5


def table(box, *tails):
    return torch.stack([torch.cat([box, torch.tensor(tail)]) for tail in tails])


def columns(corners, centred, whole):
    return table(centred, [0.1, 0.8], [0.1, 0.7], [0.01, 0.01]).T


def classic(corners, centred, whole):
    return table(centred, [0.8, 0.1, 1.0], [0.9, 0.1, 0.5], [0.01, 0.9, 0.1])


LAYOUTS = {
    "plain": (columns, ULTRALYTICS),
    "pose": (lambda _, box, __: table(box, [0.1, 0.8, 50.0, 60.0]).T, POSE),
    "final": (lambda box, *_: table(box, [0.8, 1.0], [0.0, 0.0]), ULTRALYTICS),
    "yolov5": (classic, NAMED | {"names": "['cat', 'blé']"}),
    "rtdetr": (lambda _, box, whole: table(box / whole, [0.8, 1.0]), NAMED | {"head": "RTDETRDecoder"}),
    "older": (lambda _, box, whole: table(box / whole, [0.1, 0.8]), NAMED | {"head": "RTDETRDecoder"}),
}


def write(path, arrange, about, shape=(1, 3, 128, 160), dynamic=False, opset=None):
    traced = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        axes = {"images": {0: "batch", 2: "height", 3: "width"}} if dynamic else None
        options = {"input_names": ["images"], "dynamic_axes": axes, "opset_version": opset, "dynamo": False}
        torch.onnx.export(
            RedFinder(arrange, about.get("task") == "segment"), (torch.zeros(shape),), traced, **options
        )
    model = onnx.load_from_string(traced.getvalue())
    onnx.helper.set_model_props(model, about)
    path.write_bytes(model.SerializeToString())
    return path


def assert_finds_the_box(teacher, tolerance=1):
    ((name, score, box),) = rows(teacher, IMAGE)
    assert (name, score) == ("blé", pytest.approx(0.8))
    np.testing.assert_allclose(box, BOX, atol=tolerance)


@pytest.mark.parametrize("dynamic", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_box_in_the_images_pixels(layout, dynamic, tmp_path):
    teacher = load_teacher(write(tmp_path / "model.onnx", *LAYOUTS[layout], dynamic=dynamic))
    (tmp_path / "model.onnx").unlink()
    assert_finds_the_box(through_a_model_file(teacher, tmp_path))


EXTRAS = {  # what follows the classes' scores, and the attribute of a detection that it becomes
    "segment": (lambda corners: torch.ones(1), "mask"),
    "pose": (lambda corners: torch.cat([corners[2:], torch.full((1,), 0.5)]), "keypoints"),
    "obb": (lambda corners: torch.full((1,), 0.25), "rotated_box"),
}


def with_extras(path, task):
    def arrange(corners, centred, whole):
        return torch.cat([centred, torch.tensor([0.1, 0.8]), EXTRAS[task][0](corners)])[:, None]

    return write(path, arrange, ULTRALYTICS | {"task": task, "kpt_shape": "[1, 3]"})


def assert_has_the_extra(task, extra):
    if task == "segment":
        ys, xs = extra.nonzero()
        np.testing.assert_allclose([xs.min(), ys.min(), xs.max(), ys.max()], [120, 20, 179, 44], atol=1)
    else:
        expected = [[180, 70, 0.5]] if task == "pose" else [150, 45, 60, 50, 0.25]
        np.testing.assert_allclose(extra, expected, rtol=0.02)


@pytest.mark.parametrize("task", EXTRAS)
def test_masks_keypoints_and_angles_are_kept_in_a_newer_model_file(task, tmp_path):
    teacher = through_a_model_file(load_teacher(with_extras(tmp_path / "model.onnx", task)), tmp_path)
    (found,) = Model(teacher, torch.device("cpu")).predict(IMAGE)
    assert_has_the_extra(task, getattr(found, EXTRAS[task][1]))
    assert header_of(teacher)["format"] == 3
    assert header_of(load_teacher(write(tmp_path / "plain.onnx", *LAYOUTS["plain"])))["format"] == 2


def test_a_graph_with_no_metadata_or_ending_and_a_fixed_batch(tmp_path):
    path = write(tmp_path / "weights", classic, {}, shape=(2, 3, 160, 160))
    with pytest.raises(UserError, match="does not name its classes"):
        load_teacher(path)
    with pytest.raises(UserError, match=r"for 3 classes\. Check the names"):
        load_teacher(path, names=["a", "b", "c"])
    teacher = load_teacher(path, names=["cat", "blé"])
    assert_finds_the_box(teacher)
    assert_finds_the_box(copy.deepcopy(teacher))
    with pytest.raises(UserError, match=r"gives only boxes.*the paper's stages"):
        load_any(path, names=["cat", "blé"])


def test_only_a_dynamic_graph_takes_another_size(tmp_path, capsys):
    def width_as_score(corners, centred, whole):
        return torch.cat([corners, whole[:1] / 1000, torch.ones(1)])[None]

    for dynamic, widths in ((True, [320, 160]), (False, [160, 160])):
        path = write(tmp_path / "model.onnx", width_as_score, ULTRALYTICS, dynamic=dynamic)
        teacher = through_a_model_file(load_teacher(path, image_size=(320, 320)), tmp_path)
        assert [round(1000 * rows(teacher, IMAGE, scale=scale)[0][1]) for scale in (1, 0.5)] == widths
        assert ("takes only 160 × 128" in capsys.readouterr().err) != dynamic


@pytest.mark.parametrize(
    ("arrange", "about", "message"),
    [
        (columns, ULTRALYTICS | {"task": "classify"}, "for the task 'classify'"),
        (columns, NAMED | {"names": "open('x')"}, "lacks the metadata"),
        (lambda corners, box, whole: classic(corners, box / whole, whole), NAMED, "boxes in pixels"),
        (lambda _, box, __: table(box, [-3.0, 2.0]).T, NAMED, "not a YOLO's"),
    ],
)
def test_other_graphs_are_refused(arrange, about, message, tmp_path):
    with pytest.raises(UserError, match=message):
        load_teacher(write(tmp_path / "model.onnx", arrange, about))


def test_a_cut_file_is_called_damaged(tmp_path):
    path = write(tmp_path / "model.onnx", columns, ULTRALYTICS)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(UserError, match=r"model\.onnx is damaged"):
        load_teacher(path)


def test_our_own_export_predicts_as_its_detector(tmp_path):
    detector, image = lively_detector("fcos"), photo(300, 140)
    write_onnx(detector, tmp_path / "model.onnx")
    teacher = through_a_model_file(load_teacher(tmp_path / "model.onnx"), tmp_path)
    for size in ((96, 160), (128, 128)):
        detector.set_image_size(size)
        teacher.set_image_size(size)
        assert_same_detections(detections(teacher, image), detections(detector, image))
