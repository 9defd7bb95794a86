"""A join and a graft give the kept models' own predictions: here, in stock Ultralytics and in ONNX."""

import json
import re

import pytest
import torch
import yaml
from PIL import Image

from tests.detectors.batches import small_spec
from tests.exporting.test_export import run_onnx
from tests.importing.cases import assert_same_detections, run_without_tgrd
from tests.made_up import noise_batch
from tests.merging.made_up import IMAGES, lively, rows_of, saved
from tgrd.common.errors import UserError
from tgrd.detectors.families import build
from tgrd.detectors.yolo.library import ultralytics
from tgrd.importing.any import load_teacher
from tgrd.merging.job import Job
from tgrd.merging.methods import join
from tgrd.merging.methods.graft.cutting import _possible_links, has_same_backbone, own_branch
from tgrd.merging.models.cuts import layers_of
from tgrd.merging.models.grafted import Branch, Grafted
from tgrd.merging.models.joined import Joined
from tgrd.merging.models.stock_file import write_ultralytics
from tgrd.merging.settings import Merge

_STOCK = """
import json
from ultralytics import YOLO
for name in sys.argv[1:]:
    model = YOLO(name)
    for image in ("0.png", "1.png"):
        (found,) = model.predict(image, conf=0.05, max_det=3000, verbose=False)
        print(json.dumps([(model.names[int(row[5])], row[4], row[:4]) for row in found.boxes.data.tolist()]))
"""


def grafted(trunk, donor):
    """With random adaptors, as one model."""
    torch.manual_seed(0)
    cut, links = layers_of(donor).backbone_cut, _possible_links(trunk, donor)
    branch = Branch(donor, cut, [links[into][-1] for into in layers_of(donor).read_across(cut)])
    whole = Grafted.of(trunk, [branch])
    return Joined.of([whole], whole.classes)


def assert_keeps(merged, *models):
    for image in IMAGES:
        for model in models:
            assert_same_detections(rows_of(model, image), rows_of(merged, image, model.classes), least=3)


def test_a_join_of_any_families_and_sizes_keeps_each_models_boxes_and_survives_its_file(tmp_path):
    models = [
        lively("fcos", "ab"),
        lively("yolov8n", "cde", (64, 64)),
        lively("faster_rcnn", "f", (128, 160)),
    ]
    joined = load_teacher(saved(Joined.of(models, "abcdef"), tmp_path / "joined.safetensors"))
    assert joined.classes == tuple("abcdef")
    assert_keeps(joined, *models)


def test_a_class_that_two_models_know_is_predicted_once():
    first, second = lively("fcos", "ab"), lively("gfl", "bcd")
    job = Job({"first": first, "second": second}, Merge())
    joined = join.run(job, join.outline(job)[0])
    assert rows_of(joined, IMAGES[0], "b") == rows_of(first, IMAGES[0], "b") != []
    assert rows_of(second, IMAGES[0], "b") != []


@pytest.mark.parametrize("kinds", [("yolov8n", "fcos"), ("fcos", "yolov8n"), ("retinanet", "faster_rcnn")])
def test_a_graft_keeps_the_trunks_boxes_and_survives_its_file(kinds, tmp_path):
    merged = grafted(lively(kinds[0], "ab"), lively(kinds[1], "cde"))
    again = load_teacher(saved(merged, tmp_path / "grafted.safetensors"))
    assert_keeps(again, lively(kinds[0], "ab"), merged)


@pytest.mark.parametrize("kind", ["yolov8n", "gfl"])
def test_a_donor_with_the_trunks_backbone_is_grafted_exactly(kind):
    trunk, donor = lively(kind, "ab"), lively(kind, "ab")
    donor.rename({"a": "c", "b": "d"})
    with torch.no_grad():
        list(donor.parameters())[-3].mul_(0.9)
    assert has_same_backbone(trunk, donor)
    whole = Grafted.of(trunk, [own_branch(donor)])
    assert_keeps(Joined.of([whole], "abcd"), trunk, donor)
    assert not has_same_backbone(trunk, lively(kind, "cde"))
    donor.set_image_size((192, 192))
    assert not has_same_backbone(trunk, donor)


def test_a_p6_models_maps_cover_the_same_cells_as_any_others():
    table = yaml.safe_load((ultralytics("utils").ROOT / "cfg/models/v8/yolov8-p6.yaml").read_bytes())
    spec = small_spec("yolo").model_copy(update={"yolo": {"table": table | {"scale": "n"}}})
    p6, batch = build(spec).eval(), noise_batch([(96, 160)])
    neck = layers_of(p6).features_above(layers_of(p6).neck_cut, layers_of(p6).maps(batch))
    assert [tuple(level.shape[2:]) for level in neck.values()] == [(12, 20), (6, 10), (3, 5), (2, 3)]


def test_stock_ultralytics_predicts_the_same_from_one_file(tmp_path):
    """YOLO26 has no box distributions, and two of the first model's classes have one name."""
    first = lively("yolov8n", "abc")
    first.rename({"c": "a"})
    models = {
        "join.pt": Joined.of([first, lively("yolo26n", "de")], "abde"),
        "graft.pt": grafted(lively("yolov8n", "ab"), lively("yolov8n", "cde")),
    }
    for name, model in models.items():
        write_ultralytics(model, tmp_path / name)
    for index, image in enumerate(IMAGES):
        image.save(tmp_path / f"{index}.png")
    lines = iter(run_without_tgrd(_STOCK, tmp_path, *models).splitlines()[-4:])
    for name, model in models.items():
        again = load_teacher(tmp_path / name)
        for image in IMAGES:
            assert_same_detections(rows_of(model, image), json.loads(next(lines)))
            assert_same_detections(rows_of(model, image), rows_of(again, image))


def test_ultralytics_is_refused_a_join_with_another_family(tmp_path):
    with pytest.raises(UserError, match="this is fcos"):
        write_ultralytics(Joined.of([lively("yolov8n", "ab"), lively("fcos", "c")], "abc"), tmp_path / "a.pt")


def test_onnx_holds_a_graft_across_families_beside_a_smaller_network(tmp_path):
    parts = [grafted(lively("fcos", "ab", (192, 192)), lively("yolov8n", "cde")), lively("yolov8n", "fg")]
    for name, weight in parts[0].named_parameters():  # or its boxes are all of the hundred best
        if re.search(r"(cls_logits|cv3\.\d\.2)\.weight", name):
            weight.data *= 0.2
    merged = Joined.of(parts, "abcdefg")
    images = [image.resize((2 * image.width, 2 * image.height), Image.NEAREST) for image in IMAGES]
    for image, theirs in zip(images, run_onnx(merged, tmp_path, images), strict=True):
        assert_same_detections(rows_of(merged, image)[:100], theirs)
        names = {name for name, *_ in theirs}
        assert names & set("cde") and names & set("fg")
