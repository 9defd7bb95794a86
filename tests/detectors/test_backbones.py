import copy

import pytest
import safetensors.torch
import torch
from huggingface_hub import hf_hub_download
from huggingface_hub.errors import LocalEntryNotFoundError
from pydantic import ValidationError
from torchvision import models

from tests.detectors.batches import make_batch, small_detector
from tests.detectors.contract import total_loss
from tgrd.common.errors import UserError
from tgrd.config.architecture import Architecture

LITE = "timm:tf_efficientnet_lite0"


@pytest.fixture(scope="module")
def resnet():
    return models.resnet18().state_dict()


@pytest.mark.parametrize(
    ("backbone", "norm", "stride", "first_trained"),
    [
        ("small", "batch", 8, "layer3.0.0.weight"),
        ("small", "group", 2, "layer1.0.0.weight"),
        ("resnet18", "frozen", 4, "layer2.0.conv1.weight"),
        (LITE, "batch", 8, "blocks.3.0.conv_pw.weight"),
        ("timm:convnext_atto", "frozen", 4, "stages_1.downsample.0.weight"),
    ],
)
def test_frozen_layers_do_not_change(backbone, norm, stride, first_trained):
    detector = small_detector("fcos", backbone=backbone, norm=norm, frozen_stride=stride).eval().train()
    body = detector.backbone.body
    before = copy.deepcopy(body.state_dict())
    total_loss(detector, make_batch()).backward()
    assert all((parameter.grad is not None) == parameter.requires_grad for parameter in body.parameters())
    assert (
        next(name for name, parameter in body.named_parameters() if parameter.requires_grad) == first_trained
    )
    names = list(before)
    changed = {name for name, tensor in body.state_dict().items() if not torch.equal(tensor, before[name])}
    later = {name for name in names[names.index(first_trained) :] if "running_" in name or "tracked" in name}
    assert changed == (later if norm == "batch" else set())


@pytest.mark.parametrize("strides", [(4, 8), (32,), (16, 32, 64)])
@pytest.mark.parametrize("family", ["gfl", "faster_rcnn"])
def test_other_strides(family, strides):
    detector, batch = small_detector(family, strides=strides, norm="frozen", norm_eps=0), make_batch()
    shapes = {stride: level.shape[-1] for stride, level in detector.features(batch).items()}
    assert shapes == {stride: 64 // stride for stride in strides}
    total_loss(detector, batch).backward()
    assert all((parameter.grad is not None) == parameter.requires_grad for parameter in detector.parameters())


@pytest.mark.parametrize("strides", [(), (8, 32), (16, 8), (2, 4), (64, 128), (32, 64, 128, 256)])
def test_bad_strides(strides):
    with pytest.raises(ValidationError, match="double"):
        Architecture(strides=strides)


@pytest.mark.parametrize(
    ("backbone", "message"),
    [
        ("resnet5O", "Did you mean 'resnet50'"),
        ("timm:resnet1", "no such model"),
        ("timm:test_vit", "strides"),
    ],
)
def test_bad_backbones(backbone, message):
    with pytest.raises(UserError, match=message):
        small_detector("fcos", backbone=backbone)


def test_weights_by_name_by_order_and_from_the_hub(resnet, tmp_path, monkeypatch):
    safetensors.torch.save_file(resnet, tmp_path / "named.safetensors")
    torch.save(
        {"state_dict": {f"t{i}": t for i, t in enumerate(resnet.values()) if t.dim()}}, tmp_path / "order.pth"
    )
    monkeypatch.setattr(models.ResNet18_Weights, "get_state_dict", lambda *_, **__: resnet)
    detector = small_detector("fcos", backbone="resnet18")
    for source in (tmp_path / "named.safetensors", tmp_path / "order.pth", None):
        for parameter in detector.parameters():
            parameter.data.zero_()
        detector.load_backbone(source)
        assert all(
            torch.equal(tensor, resnet[name]) for name, tensor in detector.backbone.body.state_dict().items()
        )


def test_weights_that_do_not_fit(resnet, tmp_path):
    detector = small_detector("fcos", backbone="resnet18")
    before = detector.backbone.body.conv1.weight.clone()
    for content, message in [
        (resnet | {"layer1.2.conv1.weight": torch.zeros(1)}, "has no layer1.2"),
        (resnet | {"bn1.bias": torch.zeros(1)}, r"bn1.bias must be \[64\]"),
        ({"conv1.weight": resnet["conv1.weight"]}, "tensors are needed"),
        (torch.nn.Linear(1, 1), "more than tensors"),
    ]:
        torch.save(content, tmp_path / "weights.pth")
        with pytest.raises(UserError, match=message):
            detector.load_backbone(tmp_path / "weights.pth")
    assert torch.equal(detector.backbone.body.conv1.weight, before)
    with pytest.raises(UserError, match="does not exist"):
        detector.load_backbone(tmp_path / "absent.pth")
    with pytest.raises(UserError, match="No hub"):
        small_detector("fcos").load_backbone(None)


def test_a_timm_backbone_normalises_in_its_own_way():
    detector, batch, seen = small_detector("fcos", backbone=LITE), make_batch(), []
    detector.backbone.body.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs))
    detector.features(batch)
    torch.testing.assert_close(seen[0], batch.pixels / 127.5 - 1)


def test_imagenet_weights_are_downloaded_from_the_hub():
    try:
        given = safetensors.torch.load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
    except LocalEntryNotFoundError:
        pytest.skip("the hub cannot be reached")
    detector = small_detector("fcos", backbone="timm:resnet18.a1_in1k")
    detector.load_backbone(None)
    own = detector.backbone.body.state_dict()
    learned = [name for name in given if not name.startswith("fc.") and "num_batches" not in name]
    assert len(learned) == 100 and all(torch.equal(own[name], given[name]) for name in learned)
