"""Tiny untrained detectors, against transformers' own way of running them."""

import copy
import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torchvision
import transformers
from safetensors.torch import load_file, save_file

from tests.detectors.teachers.shared import rows, through_a_model_file
from tests.importing.cases import NAMES, draw_dataset, photo
from tests.merging.made_up import lively, merge_project_of, photos
from tgrd.cli import main
from tgrd.common.errors import UserError
from tgrd.config.society import HUB_WEIGHTS, Member
from tgrd.detectors import model_file
from tgrd.importing.any import load_teacher
from tgrd.projects.render import load_commented
from tgrd.training.members import import_member

IMAGE = photo(200, 120)
SMALL = {
    "id2label": dict(enumerate(["N/A", "cat", "N/A", "dog"])),
    "d_model": 32,
    "num_queries": 12,
    "encoder_layers": 1,
    "decoder_layers": 2,
    "encoder_ffn_dim": 32,
    "decoder_ffn_dim": 32,
}
STAGES = {"hidden_sizes": [16, 16, 16, 16], "depths": [1, 1, 1, 1], "embedding_size": 8}
HYBRID = {
    "backbone_config": {"model_type": "rt_detr_resnet", "out_indices": [2, 3, 4], **STAGES},
    "encoder_in_channels": [16] * 3,
    "encoder_hidden_dim": 32,
    "decoder_in_channels": [32] * 3,
}
SQUARE, SMALLER = {"height": 96, "width": 96}, {"height": 64, "width": 64}
KINDS = {  # settings, processor, its size, and what an image size of 64 is to mean
    "detr": (
        {"backbone_config": {"model_type": "resnet", "out_indices": [4], **STAGES}},
        "DetrImageProcessor",
        {"shortest_edge": 96, "longest_edge": 128},
        {"shortest_edge": 64, "longest_edge": 64},
    ),
    "rt_detr": (HYBRID, "RTDetrImageProcessor", SQUARE, SMALLER),
    "d_fine": (HYBRID, "RTDetrImageProcessor", SQUARE, SMALLER),
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Each kind's folder, network and processor."""
    made = {}
    for kind, (settings, processor, size, _) in KINDS.items():
        torch.manual_seed(1)
        config = transformers.AutoConfig.for_model(kind, **SMALL, **copy.deepcopy(settings))
        network = transformers.AutoModelForObjectDetection.from_config(config).eval()
        for parameter in network.parameters():
            if parameter.ndim > 1:
                torch.nn.init.kaiming_normal_(parameter, nonlinearity="linear")
        if kind == "detr":  # untrained, its queries all choose one class
            network.class_labels_classifier.bias.data[3] = 4
        made[kind] = tmp_path_factory.mktemp(kind), network, getattr(transformers, processor)(size=size)
        for part in made[kind][1:]:
            part.save_pretrained(made[kind][0])
    return made


@torch.no_grad()
def stock(network, processor, **options):
    outputs = network(**processor(images=IMAGE, return_tensors="pt", **options))
    (found,) = processor.post_process_object_detection(outputs, 0, [(IMAGE.height, IMAGE.width)])
    names = [network.config.id2label[label] for label in found["labels"].tolist()]
    boxes = found["boxes"].numpy().clip(0, IMAGE.size * 2)
    return sorted(zip(names, found["scores"].tolist(), boxes, strict=True), key=lambda row: -row[1])


@pytest.mark.parametrize("kind", KINDS)
def test_it_predicts_as_in_its_library_at_any_size(kind, saved, tmp_path):
    folder, *own = saved[kind]
    for image_size, options in ((None, {}), ((64, 64), {"size": KINDS[kind][3]})):
        teacher = through_a_model_file(load_teacher(folder, image_size=image_size), tmp_path)
        assert teacher.classes == ("cat", "dog")
        teacher.to(memory_format=torch.channels_last)
        ours, theirs = rows(teacher, IMAGE, 0), [row for row in stock(*own, **options) if row[0] != "N/A"]
        assert theirs and [row[0] for row in ours] == [row[0] for row in theirs]
        for column, tolerance in ((1, 1e-4), (2, 0.01)):
            np.testing.assert_allclose(
                *([row[column] for row in of] for of in (ours, theirs)), atol=tolerance
            )


def test_a_size_far_below_its_own_gets_a_warning(saved, capsys):
    teacher = load_teacher(saved["detr"][0], image_size=(64, 64))
    assert "warning" not in capsys.readouterr().err
    teacher.set_image_size((32, 32))
    assert "made for up to 128 px, and at 32 px" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("kind", "other", "aliases", "threshold", "warns"),
    [
        ("detr", NAMES, {}, 0.9, False),
        ("rt_detr", NAMES, {}, 0.4, False),
        ("detr", ["unlabelled"], {}, 0.4, True),
        ("detr", ["unlabelled"], {"cat": NAMES[0], "dog": NAMES[1]}, 0.4, False),
    ],
)
def test_a_merge_asks_more_of_a_detrs_scores_where_no_labels_calibrate_them(
    kind, other, aliases, threshold, warns, saved, tmp_path, capsys
):
    model_file.save(lively("yolov8n", other), tmp_path / "other.safetensors")
    draw_dataset(tmp_path / "squares", count=10)
    models, data = [tmp_path / "other.safetensors", saved[kind][0]], [tmp_path / "squares"]
    project = merge_project_of(tmp_path / "out", models, [*data, photos(tmp_path / "photos")], alias=aliases)
    assert load_commented(project / "params.yaml")["label"]["threshold"] == threshold
    assert ("many of its boxes will be wrong" in capsys.readouterr().err) == warns


def test_coco_labels_that_the_dataset_never_uses_are_not_classes(saved, tmp_path):
    slots = torchvision.models.detection.RetinaNet_ResNet50_FPN_Weights.COCO_V1.meta["categories"]
    unused = iter(
        ["street sign", "hat", "shoe", "eye glasses", "plate", "mirror", "window", "desk", "door", "blender"]
    )
    labels = ["N/A", *(next(unused) if name == "N/A" else name for name in slots[1:])]
    settings = SMALL | copy.deepcopy(KINDS["detr"][0]) | {"id2label": dict(enumerate(labels))}
    transformers.DetrForObjectDetection(transformers.DetrConfig(**settings)).save_pretrained(tmp_path)
    saved["detr"][2].save_pretrained(tmp_path)
    assert load_teacher(tmp_path).classes == tuple(name for name in slots[1:] if name != "N/A")


def test_a_member_on_the_hub_is_imported_by_its_source(saved, tmp_path, monkeypatch):
    """The hub's cache holds the model, and the library is kept off the network."""
    snapshot = tmp_path / "cache/models--me--tiny/snapshots" / ("a" * 40)
    shutil.copytree(saved["rt_detr"][0], snapshot)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.chdir(tmp_path)
    member = Member(family="import", weights=HUB_WEIGHTS, source=f"hf:me/tiny@{snapshot.name}")
    import_member("experts/tiny", member, ["dog"])
    expected = [row for row in rows(load_teacher(snapshot), IMAGE, 0) if row[0] == "dog"]
    assert expected and rows(load_teacher("models/experts/tiny.safetensors"), IMAGE, 0) == expected
    with pytest.raises(UserError, match=r"hf:me/other cannot be read .*Check the name and the network"):
        load_teacher("hf:me/other")
    with pytest.raises(UserError, match="Write hf:OWNER/NAME"):
        load_teacher("hf:tiny")
    with pytest.raises(ValueError, match="`source: hf:me/tiny`"):
        Member(family="import", weights="hf:me/tiny")


@pytest.fixture
def folder(saved, tmp_path):
    return Path(shutil.copytree(saved["detr"][0], tmp_path / "model"))


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_no_code_of_the_model_is_run(folder, tmp_path):
    (folder / "own.py").write_text("raise SystemExit('the code was run')")
    classes = dict.fromkeys(("AutoConfig", "AutoModelForObjectDetection", "AutoImageProcessor"), "own.Own")
    edit(folder / "preprocessor_config.json", auto_map=classes)
    edit(folder / "config.json", auto_map=classes, attn_implementation="flash_attention_2")
    teacher = load_teacher(folder)
    assert teacher.network.config._attn_implementation in ("sdpa", "eager")
    assert "own.Own" not in json.dumps(model_file.header_of(teacher))
    edit(folder / "config.json", model_type="own")
    with pytest.raises(UserError, match="needs code of its own"):
        load_teacher(folder)


def drop_the_head(folder):
    weights = load_file(folder / "model.safetensors")
    save_file(
        {name: tensor for name, tensor in weights.items() if "class" not in name},
        folder / "model.safetensors",
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (drop_the_head, "lacks 2 of the detector's weights"),
        (lambda at: edit(at / "config.json", model_type="bert"), "no object detector"),
        (lambda at: (at / "preprocessor_config.json").unlink(), "and its processor again"),
        (lambda at: (at / "model.safetensors").write_bytes(b"\1" * 99), "cannot be read"),
        (lambda at: (at / "model.safetensors").write_text("version https://git-lfs.github.com/spec"), "LFS"),
    ],
)
def test_a_faulty_folder_gets_one_message(spoil, message, folder, capsys):
    spoil(folder)
    IMAGE.save(image := folder.parent / "photo.png")
    capsys.readouterr()
    assert main(["predict", str(folder), str(image), "--out", str(folder.parent / "out")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_one_file_of_a_folder_points_to_the_folder(folder):
    for name in ("config.json", "model.safetensors"):
        with pytest.raises(UserError, match="Give its folder"):
            load_teacher(folder / name)


@pytest.mark.parametrize("image_size", [None, (64, 64)])
@pytest.mark.parametrize("size", [(200, 120), (90, 200)])
@pytest.mark.parametrize("pad_size", [None, {"height": 96, "width": 128}])
@pytest.mark.parametrize("kind", ["detr", "rt_detr"])
def test_a_network_that_gives_its_training_target_gives_the_labelled_box(
    kind, pad_size, size, image_size, saved, tmp_path
):
    """The target is the processor's own, so it is a fraction of the padded image if there is padding."""
    folder = Path(shutil.copytree(saved[kind][0], tmp_path / "model"))
    sizes = {"size": {"max_height": 96, "max_width": 96}, "pad_size": pad_size, "do_pad": True}
    edit(folder / "preprocessor_config.json", **sizes)
    teacher, image = load_teacher(folder, image_size=image_size), photo(*size)
    labels = {"image_id": 0, "annotations": [{"bbox": [20, 30, 50, 60], "category_id": 1, "area": 3000}]}
    options = teacher.sizing(teacher.input_size())
    target = teacher.processor(images=image, annotations=labels, return_tensors="pt", **options)["labels"][0]
    logits = torch.tensor([[[-9.0, 9, -9, -9]]])
    answer = SimpleNamespace(logits=logits, pred_boxes=target["boxes"][None])
    teacher.network.forward = lambda **inputs: answer
    ((name, _, box),) = rows(teacher, image, 0.5)
    assert name == "cat" and box == pytest.approx([20, 30, 70, 90], abs=0.01)
