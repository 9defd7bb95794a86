import argparse
import re
from fractions import Fraction
from pathlib import Path

import pytest
import torch
from torchvision.models import detection, resnet18
from torchvision.models.detection._utils import overwrite_eps
from torchvision.models.detection.backbone_utils import resnet_fpn_backbone
from torchvision.ops.feature_pyramid_network import LastLevelP6P7
from torchvision.transforms.functional import to_tensor

from tests.importing.cases import NAMES, assert_same_detections, detections, enliven, photo
from tgrd.common.errors import UserError
from tgrd.detectors.model_file import save
from tgrd.importing.any import load_any, load_teacher

IMAGE, SIZES = photo(150, 96), {"min_size": 96, "max_size": 150}
COCO = detection.FCOS_ResNet50_FPN_Weights.COCO_V1.meta["categories"]


def stock(builder, slots):
    torch.manual_seed(0)
    limit = {} if "rcnn" in builder else {"score_thresh": 0.05}
    return getattr(detection, builder)(
        weights=None, weights_backbone=None, num_classes=slots, **SIZES, **limit
    )


def lively(model):
    return enliven(model, lambda: model([to_tensor(IMAGE)]))


@torch.no_grad()
def silence(model, slots, blank):
    """As training does to the slots that no label uses."""
    is_dense = hasattr(model, "head")
    layer = model.head.classification_head.cls_logits if is_dense else model.roi_heads.box_predictor.cls_score
    layer.bias.view(-1, slots)[:, [slot for slot in blank if is_dense or slot]] = -100


@torch.no_grad()
def stock_detections(model, labels):
    (found,) = model([to_tensor(IMAGE)])
    rows = zip(*(found[key][:100].tolist() for key in ("labels", "scores", "boxes")), strict=True)
    return [(labels[label], score, box) for label, score, box in rows]


def check_coco_checkpoint(builder, folder):
    model = lively(stock(builder, 91))
    silence(model, 91, [0, *(slot for slot, name in enumerate(COCO) if name == "N/A")])
    torch.save(model.state_dict(), folder / "coco.pth")
    imported = load_teacher(folder / "coco.pth", image_size=(96, 150))
    assert (len(imported.classes), imported.classes[0], imported.classes[-1]) == (80, "person", "toothbrush")
    assert_same_detections(detections(imported, IMAGE), stock_detections(model, COCO))


@pytest.mark.parametrize("builder", ["retinanet_resnet50_fpn_v2", "fcos_resnet50_fpn"])
def test_a_coco_checkpoint_predicts_as_in_torchvision(builder, tmp_path):
    check_coco_checkpoint(builder, tmp_path)


def test_the_first_coco_weights_have_old_keys_and_no_eps(tmp_path):
    torch.manual_seed(0)
    top = LastLevelP6P7(256, 256)
    backbone = resnet_fpn_backbone(
        backbone_name="resnet50", weights=None, returned_layers=[2, 3, 4], extra_blocks=top
    )
    model = detection.RetinaNet(backbone, 3, **SIZES)
    overwrite_eps(model, 0.0)
    model.backbone.body.conv1.weight.data *= 1e-3  # so that eps matters
    lively(model)

    def old(key):
        key = re.sub(r"(_blocks\.\d)\.0\.", r"\1.", key)
        return re.sub(r"conv\.(\d)\.0\.", lambda match: f"conv.{2 * int(match[1])}.", key)

    torch.save({old(key): value for key, value in model.state_dict().items()}, tmp_path / "old.pth")
    imported = load_teacher(tmp_path / "old.pth", names=NAMES, image_size=(96, 150))
    assert_same_detections(detections(imported, IMAGE), stock_detections(model, NAMES))


@pytest.fixture(scope="module")
def two_stage(tmp_path_factory):
    """A Faster R-CNN as the reference scripts save it, with the prefix of data-parallel training."""
    torch.manual_seed(0)
    model = lively(
        detection.FasterRCNN(resnet_fpn_backbone(backbone_name="resnet18", weights=None), 4, **SIZES)
    )
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    content = {
        "model": {f"module.{key}": value for key, value in model.state_dict().items()},
        "optimizer": optimizer.state_dict(),
        "lr_scheduler": torch.optim.lr_scheduler.MultiStepLR(optimizer, [8, 11]).state_dict(),
        "args": argparse.Namespace(weights=None, output_dir=Path("runs")),
        "epoch": 11,
    }
    path = tmp_path_factory.mktemp("reference") / "checkpoint.pth"
    torch.save(content, path)
    return model, path


def test_a_checkpoint_of_the_reference_scripts_predicts_as_in_torchvision(two_stage):
    model, path = two_stage
    imported = load_teacher(path, names=NAMES, image_size=(96, 150))
    assert_same_detections(detections(imported, IMAGE), stock_detections(model, [None, *NAMES]))


def test_a_subset_of_a_softmax_head_scores_as_the_whole_did(two_stage, tmp_path):
    model, path = two_stage
    subset = load_teacher(path, names=NAMES, classes=[NAMES[2], NAMES[0]], image_size=(96, 150))
    save(subset.with_classes([NAMES[0], NAMES[2]]), tmp_path / "subset")
    theirs = [row for row in stock_detections(model, [None, *NAMES]) if row[0] != NAMES[1]]
    assert_same_detections(detections(load_any(tmp_path / "subset"), IMAGE)[: len(theirs)], theirs)


@pytest.mark.parametrize("names", [None, ["one"]])
def test_missing_names_are_asked_for(two_stage, names):
    with pytest.raises(UserError, match="list the 3 classes"):
        load_any(two_stage[1], names=names)


@pytest.mark.parametrize("is_zip", [True, False])
def test_a_pickle_that_names_a_foreign_class_is_refused(is_zip, tmp_path):
    torch.save({"model": Fraction(1, 3)}, tmp_path / "odd.pt", _use_new_zipfile_serialization=is_zip)
    with pytest.raises(UserError, match=r"odd.pt names the class 'fractions.Fraction'"):
        load_any(tmp_path / "odd.pt")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: resnet18().state_dict(), "classification"),
        (lambda: {"roi_heads.mask_head.0.0.weight": torch.ones(1)}, "a segmentation model"),
        (lambda: {"roi_heads.keypoint_head.0.weight": torch.ones(1)}, "a pose model"),
        (lambda: {"roi_heads.box_predictor.cls_score.bias": torch.ones(91)}, "not a ResNet"),
        (lambda: [1, 2], "no state dict"),
    ],
)
def test_what_is_no_detector_is_refused(content, message, tmp_path):
    torch.save(content(), tmp_path / "other.pth")
    with pytest.raises(UserError, match=f"other.pth.*{message}"):
        load_any(tmp_path / "other.pth")


def test_a_missing_or_damaged_file_is_named(tmp_path):
    with pytest.raises(UserError, match=r"yolo11n.pt does not exist"):
        load_any(tmp_path / "yolo11n.pt")
    with pytest.raises(UserError, match="is a folder"):
        load_any(tmp_path)
    torch.save({"model": torch.ones(999)}, tmp_path / "cut.pt")
    for content in (b"", b"version https://git-lfs", (tmp_path / "cut.pt").read_bytes()[:2000]):
        (tmp_path / "cut.pt").write_bytes(content)
        with pytest.raises(UserError, match=r"cut.pt is damaged"):
            load_any(tmp_path / "cut.pt")
