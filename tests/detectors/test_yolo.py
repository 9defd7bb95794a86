import json
import os
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from torchvision.ops import box_convert

from tests.detectors.batches import CLASSES
from tests.detectors.contract import DetectorContract
from tgrd.common.errors import UserError
from tgrd.config.architecture import Architecture
from tgrd.data.batch import NO_BOX, Batch
from tgrd.detectors.base import Spec
from tgrd.detectors.yolo.detector import Yolo
from tgrd.merging.models.stock_file import write_ultralytics


def make(backbone="yolo11n", classes=("a", "b", "c"), **settings):
    torch.manual_seed(0)
    architecture = Architecture(**{"backbone": backbone, "norm": "batch", "frozen_stride": 0} | settings)
    return Yolo(Spec(family="yolo", classes=classes, architecture=architecture, image_size=(96, 128)))


class TestYolo(DetectorContract):
    """YOLO26 has every part that the others have."""

    # Its deepest norms see 12 cells here. Their running variance is 12/11 of the batch's, and that compounds.
    overfit_with_batch_statistics = True

    def make(self, classes=CLASSES):
        return make("yolo26n", classes)


def two_images():
    pixels = torch.randint(
        256, (2, 3, 96, 128), dtype=torch.uint8, generator=torch.Generator().manual_seed(0)
    )
    boxes = torch.tensor([[[5.0, 8, 50, 60], [70, 30, 120, 90]], [[40, 40, 49, 47], [0, 0, 0, 0]]])
    labels = torch.tensor([[0, 2], [1, NO_BOX]])
    return Batch(pixels, ((96, 128),) * 2, boxes, labels, boxes[:, :0], labels[:, :0], (0, 1), (0, 1))


@pytest.mark.parametrize(("backbone", "epoch"), [("yolov8n", 0), ("yolo26n", 0), ("yolo26n", 3)])
def test_loss_and_gradients_are_ultralytics_own_over_the_batch_size(backbone, epoch):
    detector, batch = make(backbone), two_images()
    real = batch.labels != NO_BOX
    network = detector.network
    network.args = SimpleNamespace(box=7.5, cls=0.5, dfl=1.5, epochs=5)
    network.criterion = network.init_criterion()
    for _ in range(epoch):
        network.criterion.update()
    labelled = {
        "img": batch.pixels.contiguous(memory_format=torch.channels_last) / 255,
        "batch_idx": real.nonzero()[:, 0].float(),
        "cls": batch.labels[real].float(),
        "bboxes": box_convert(batch.boxes[real], "xyxy", "cxcywh") / torch.tensor([128, 96] * 2),
    }
    expected = network.loss(labelled)[0] / len(batch)

    detector.set_progress(epoch / 4)
    terms = detector.loss(detector.features(batch), batch).terms
    found = torch.stack([terms["box"], terms["classification"], terms["distance"]])
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)
    trained = [parameter for parameter in network.parameters() if parameter.requires_grad]
    ours, theirs = (
        torch.cat([gradient.flatten() for gradient in torch.autograd.grad(loss.sum(), trained)])
        for loss in (found, expected)
    )
    assert (ours - theirs).norm() < 1e-3 * theirs.norm()


def test_an_ignored_region_spares_only_its_class_and_its_cells():
    detector = make()
    regions = torch.tensor([[[0.0, 0, 0, 0]], [[64, 32, 128, 96]]])
    batch = replace(two_images(), ignore_boxes=regions, ignore_labels=torch.tensor([[NO_BOX], [2]]))
    outputs = []
    detector.network.model[-1].cv3[0].register_forward_hook(lambda _, __, output: outputs.append(output))
    loss = detector.loss(detector.features(batch), batch)
    (gradient,) = torch.autograd.grad(loss.terms["classification"], outputs[0])
    spared = torch.zeros(2, 3, 12, 16, dtype=torch.bool)
    spared[1, 2, 4:, 8:] = True
    assert torch.equal(gradient == 0, spared)


def test_growing_past_the_hidden_width_keeps_both_class_branches():
    detector, batch = make("yolo26n"), two_images()
    grown = detector.with_classes([*map(str, range(90)), "c", "a"])
    before, after = (model.network(batch.pixels / 255) for model in (detector, grown))
    for head in ("one2many", "one2one"):
        torch.testing.assert_close(after[head]["scores"][:, 90:], before[head]["scores"][:, [2, 0]])
        assert after[head]["scores"][:, :90].sigmoid().max() < 0.05
    Yolo(grown.spec).load_state_dict(grown.state_dict())


def test_negative_distances_give_no_box_of_negative_size():
    detector, batch = make("yolo26n").eval(), two_images()
    for branch in detector.network.model[-1].cv2:
        branch[-1].bias.data.fill_(-1)
    boxes = detector.predict(detector.features(batch), batch, 0.0)[0].boxes
    assert len(boxes) and (boxes[:, 2:] >= boxes[:, :2]).all()


def test_frozen_layers_and_norms_stay_as_they_are():
    detector = make(frozen_stride=4, norm="frozen").train()
    before = {name: value.clone() for name, value in detector.state_dict().items()}
    detector.features(two_images())
    changed = {
        int(name.split(".")[2])
        for name, value in detector.state_dict().items()
        if (value != before[name]).any()
    }
    assert min(changed) == 13  # the first layer of the neck that has a norm
    frozen = [not next(layer.parameters()).requires_grad for layer in detector.network.model[:5]]
    assert frozen == [True, True, True, False, False]


def test_a_start_from_a_file_takes_its_layers_and_the_rows_of_known_classes(tmp_path):
    donor, batch = make(classes=tuple(map(str, range(80)))), two_images()
    torch.nn.init.normal_(donor.network.model[0].conv.weight)
    write_ultralytics(donor, tmp_path / "stock.pt")
    detector = make(classes=("new", "7"))
    detector.load_backbone(tmp_path / "stock.pt")
    theirs, ours = (model.class_logits(model.features(batch), batch).values for model in (donor, detector))
    torch.testing.assert_close(ours[..., 1], theirs[..., 7])
    Yolo(detector.spec).load_state_dict(detector.state_dict())
    with pytest.raises(UserError, match="not yolov8n"):
        make("yolov8n").load_backbone(tmp_path / "stock.pt")


@pytest.mark.parametrize(
    ("settings", "cure"), [({"backbone": "resnet50"}, "such as yolo11n"), ({"norm": "group"}, "to batch")]
)
def test_settings_of_other_families_are_refused(settings, cure):
    with pytest.raises(UserError, match=cure):
        make(**settings)


_IMPORT = """
import json, os, socket, sys, warnings
import cv2, numpy, torch
from PIL import Image
from tgrd.common.errors import UserError
from tgrd.importing.any import load_any
from tgrd.detectors.yolo.library import ultralytics
report = {"lazy": "ultralytics" not in sys.modules, "network": []}
socket.getaddrinfo = lambda *arguments: report["network"].append(arguments[0])

def state():
    return [dict(os.environ), torch.save, Image.open, cv2.getNumThreads(), torch.get_num_threads(),
            numpy.get_printoptions(), str(torch.arange(99.0)), list(warnings.filters)]

before = state()
ultralytics("nn.tasks"), ultralytics("utils.tal"), ultralytics("utils.metrics")
report["unchanged"] = state() == before
sys.modules["ultralytics.nn.modules"] = None
try:
    ultralytics("nn.modules")
except UserError as error:
    report["missing"] = str(error)
print(json.dumps(report))
"""


def test_ultralytics_is_imported_late_and_leaves_no_trace(tmp_path):
    kept = {key: value for key, value in os.environ.items() if not key.startswith(("OMP_", "YOLO_", "XDG_"))}
    done = subprocess.run(
        [sys.executable, "-c", _IMPORT], env=kept | {"HOME": str(tmp_path)}, cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert 'pip install "ultralytics>=' in report.pop("missing")
    assert report == {"lazy": True, "network": [], "unchanged": True}
    assert not list(tmp_path.iterdir())
