"""Masks, keypoints and rotated boxes, against what stock Ultralytics gives for each original model."""

import functools
import html
import json
from dataclasses import replace

import numpy as np
import onnxruntime
import pytest
import torch
import yaml
from pycocotools import mask as coco_masks
from torch import nn

from tests.importing.cases import enliven, photo
from tests.merging.made_up import merge_project_of, photos, run_until
from tgrd.api import load
from tgrd.cli import main
from tgrd.common.errors import UserError
from tgrd.config import paths as paths_of
from tgrd.detectors import model_file
from tgrd.detectors.yolo.letterbox import letterbox
from tgrd.detectors.yolo.library import ultralytics
from tgrd.exporting.to_onnx import write_onnx
from tgrd.importing.any import load_any, load_teacher
from tgrd.merging.checking.comparing import is_same, seen_by
from tgrd.merging.checking.stock import check_stock, seen_by_stock
from tgrd.merging.checking.summary import closing_text, findings
from tgrd.merging.methods import join
from tgrd.merging.models.cuts import layers_of
from tgrd.merging.models.grafted import Branch, Grafted, Link
from tgrd.merging.models.joined import Joined
from tgrd.merging.models.stock_file import write_ultralytics
from tgrd.merging.planning.notes import lost_outputs
from tgrd.merging.planning.plan import Plan
from tgrd.merging.project.folder import create
from tgrd.merging.request import Request

PHOTO = photo(96, 56)  # it is padded, and not scaled
CLASSES = {"seg": "SegmentationModel", "pose": "PoseModel", "obb": "OBBModel"}
TASKS = {"seg": "segment", "pose": "pose", "obb": "obb"}


def stock(path):
    return ultralytics("models.yolo.model").YOLO(str(path))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Makes the checkpoint of a narrow, untrained stock model that finds many things."""
    folder = tmp_path_factory.mktemp("originals")

    @functools.cache
    def make(name, size=96, width=0.125, keypoints=(5, 3), one_to_one=False):
        version, _, kind = name.partition("-")
        table = yaml.safe_load(
            (ultralytics("utils").ROOT / f"cfg/models/{version}/yolo{name}.yaml").read_bytes()
        )
        table |= {"scales": {"n": [0.33, width, 1024]}, "scale": "n", "kpt_shape": list(keypoints)}
        torch.manual_seed(len(name) + size)
        network = getattr(ultralytics("nn.tasks"), CLASSES.get(kind, "DetectionModel"))(
            table, nc=3, verbose=False
        )
        label = f"{name} {size} {width} {keypoints[0]} {keypoints[1]} {one_to_one}"
        network.names = {index: f"{label} {index}" for index in range(3)}
        for part, layer in network.named_modules():
            if isinstance(layer, nn.BatchNorm2d):  # or a deep network blows rounding errors up
                nn.init.constant_(layer.bias, 1 - ("proto" in part))
            elif "cv2." in part and part.endswith(".2") and version == "v8" and isinstance(layer, nn.Conv2d):
                layer.bias.data.view(4, -1)[:, 1] += 8  # small boxes, so that NMS leaves many
        pixels = letterbox([PHOTO], (96, 96), 64).batch.pixels / 255
        enliven(network, lambda: network(pixels))
        if one_to_one:
            network.end2end = True
            network.fuse(verbose=False)
        train_args = {"imgsz": size, "task": TASKS.get(kind, "detect")}
        torch.save({"model": network, "train_args": train_args}, folder / f"{label}.pt")
        return folder / f"{label}.pt"

    return make


@functools.cache
def wanted(path):
    return seen_by_stock(stock(path), PHOTO)


def assert_gives(found, expected):
    """All but what rounding decides, and nothing more of those classes."""
    if len(found) == 300:  # the most that are asked for
        expected = [seen for seen in expected if seen.score > found[-1].score - 1e-5]
    found = [seen for seen in found if seen.name in {other.name for other in expected}]
    found = [seen for seen in found if seen.task != "segment" or seen.extra.any()]  # as stock does
    assert len(expected) >= 5
    assert sum(any(is_same(seen, other) for other in found) for seen in expected) >= 0.95 * len(expected)
    assert len(found) <= 1.05 * len(expected)


def joined(*paths):
    models = [load_teacher(path) for path in paths]
    return Joined.of(models, [name for model in models for name in model.classes])


def as_stock(model, folder):
    write_ultralytics(model, folder / "merged.pt")
    return stock(folder / "merged.pt")


@pytest.mark.parametrize("kind", TASKS)
def test_a_model_without_nms_gives_its_outputs(kind, original):
    path = original(f"26-{kind}", one_to_one=True)
    assert_gives(seen_by(load_teacher(path), PHOTO), wanted(path))


@pytest.mark.parametrize(
    "names",
    [
        ("26", "v8-seg"),
        ("v8-seg", "26-seg"),
        ("v8", "26-pose", "v8-pose"),
        ("v8-obb", "26-obb"),
    ],
)
def test_a_join_keeps_every_output_in_its_file_and_in_stock(names, original, tmp_path):
    paths = list(map(original, names))
    model_file.save(joined(*paths), tmp_path / "merged.safetensors")
    model = load_teacher(tmp_path / "merged.safetensors")
    merged = as_stock(model, tmp_path)
    assert (merged.task, model_file.header_of(model)["format"]) == (TASKS[names[-1].split("-")[1]], 3)
    ours, theirs = seen_by(model, PHOTO), seen_by_stock(merged, PHOTO)
    for path in paths:
        assert_gives(ours, wanted(path))
        assert_gives(theirs, wanted(path))
    for seen in theirs:
        if seen.name.startswith("26 "):  # its box is its mask
            left, top, right, bottom = np.ceil(seen.box).astype(int)
            assert (
                seen.extra.sum()
                == seen.extra[top:bottom, left:right].sum()
                == (right - left) * (bottom - top)
            )
        elif seen.name.startswith("v8 "):
            assert seen.extra[:, 2].max() < 1e-6


def test_a_graft_keeps_its_first_models_angles_and_its_branch_gets_none(original, tmp_path):
    trunk, donor = load_teacher(original("v8-obb")), load_teacher(original("v8"))
    cut = layers_of(donor).neck_cut
    branch = Branch(
        donor, cut, [Link(into=source, tap=source) for source in layers_of(donor).read_across(cut)]
    )
    whole = Grafted.of(trunk, [branch])
    model = Joined.of([whole], whole.classes)
    assert model.tasks == ("obb",) * 3 + ("detect",) * 3
    theirs = seen_by_stock(as_stock(model, tmp_path), PHOTO)
    assert_gives(seen_by(model, PHOTO), wanted(original("v8-obb")))
    assert_gives(theirs, wanted(original("v8-obb")))
    assert max(abs(seen.extra[4]) for seen in theirs if seen.name in donor.classes) < 1e-5


def test_a_pose_model_with_fewer_keypoints_and_no_confidence_fills_the_first_places(original, tmp_path):
    small = original("v8-pose", keypoints=(2, 2))
    theirs = seen_by_stock(as_stock(joined(original("v8-pose"), small), tmp_path), PHOTO)
    for seen in wanted(small):
        (same,) = (
            other for other in theirs if other.name == seen.name and abs(other.score - seen.score) < 1e-5
        )
        np.testing.assert_allclose(same.extra[:2, :2], seen.extra, atol=0.01)
        np.testing.assert_allclose(same.extra[:, 2], [1, 1, 0, 0, 0], atol=1e-6)


def test_leaving_a_class_out_gives_what_stock_gives_with_classes(original, tmp_path):
    path = original("v8")
    kept = list(load_teacher(path).classes[:0:-1])
    expected = seen_by_stock(stock(path), PHOTO, classes=[1, 2])
    assert len(seen_by(load_any(path).with_classes(kept), PHOTO)) > len(expected), (
        "no runner-up would win here"
    )
    model_file.save(load_teacher(path, classes=kept), tmp_path / "kept.safetensors")
    model = load(tmp_path / "kept.safetensors", "cpu").teacher
    assert model_file.header_of(model)["format"] == 3
    assert_gives(seen_by(model, PHOTO), expected)
    for narrowed in (load_teacher(path, classes=kept), Joined.of([load_teacher(path)], kept)):
        assert_gives(seen_by_stock(as_stock(narrowed, tmp_path), PHOTO), expected)


def test_stock_declines_to_augment_a_join_and_can_reidentify_with_it(original, tmp_path):
    merged = as_stock(joined(original("v8"), original("v8", width=0.1875)), tmp_path)
    assert_gives(seen_by_stock(merged, PHOTO, augment=True), wanted(original("v8")))
    maps = merged.model(torch.zeros(1, 3, 64, 64))[1]["feats"]
    (features,) = merged.predictor.get_obj_feats(maps, [torch.tensor([0, 100])])
    assert features.shape == (2, 16)


def test_a_file_that_stock_saved_again_is_read_as_it_is_now(original, tmp_path):
    merged = as_stock(joined(original("v8"), original("26")), tmp_path)
    seen_by_stock(merged, PHOTO)
    merged.model.fuse(verbose=False)
    merged.model.names[4] = "renamed"
    merged.save(tmp_path / "again.pt")
    assert load_teacher(tmp_path / "again.pt").classes == tuple(merged.model.names.values())
    with torch.inference_mode():
        merged.model.model[-1].cv3[0][-1].bias[0] += 1
    merged.save(tmp_path / "again.pt")
    with pytest.raises(UserError, match="was changed after the merge"):
        load_teacher(tmp_path / "again.pt")


def test_a_single_network_is_widened_to_what_its_table_builds(original, tmp_path):
    """Ultralytics 8.3 fine-tunes only the weights that fit."""
    model = load_teacher(original("v8"))
    model = model.with_classes([*model.classes, *map(str, range(40))])
    merged = as_stock(model, tmp_path)
    built = ultralytics("nn.tasks").DetectionModel(merged.model.yaml, verbose=False)
    built.load_state_dict(merged.model.state_dict())
    assert built.model[-1].cv3[0][-1].in_channels == 43 > model.head.cv3[0][-1].in_channels
    assert_gives(seen_by_stock(merged, PHOTO), seen_by(model, PHOTO))


def test_the_check_names_what_differs_and_nothing_else(original, tmp_path):
    PHOTO.save(tmp_path / "photo.png")

    def check(model, originals=()):
        write_ultralytics(model, tmp_path / "merged.pt")
        return check_stock(tmp_path / "merged.pt", model, originals, [tmp_path / "photo.png"] * 4)

    model = joined(original("v8-seg"), original("v8"), original("v8", size=64), original("v8-pose"))
    report = check(model)
    assert (report["task"], report["differs"]) == ("segment", list(model.classes[6:]))
    assert "at 96 px, and not at their model's 64" in report["notes"][0]
    assert (
        "lose their keypoints" in report["notes"][1] and "gives none of them unchanged" in report["notes"][1]
    )

    model = joined(original("v8", size=128), original("v8-p6", size=128))
    report = check(model)
    assert report["differs"] == list(model.classes[:3]) and "multiple of 64" in report["notes"][0]

    model, other = joined(original("v8")), load_teacher(original("v8"))
    assert check(model, [(other, other.classes)])["differs"] == []
    other.head.cv3[0][-1].bias.data[1] += 0.1
    assert other.classes[1] in check(model, [(other, other.classes)])["differs"]
    torch.save({"model": None}, tmp_path / "broken.pt")
    report = check_stock(tmp_path / "broken.pt", model)
    assert report["differs"] == list(model.classes) and "FAILS to run broken.pt" in report["notes"][0]


def test_the_check_can_fail_for_a_model_that_finds_nothing_or_says_that_it_could_not(original, tmp_path):
    PHOTO.save(tmp_path / "photo.png")
    model, quiet = joined(original("v8"), original("26")), load_teacher(original("26"))

    def shift(yolo, logit):
        for branch in yolo.head.cv3:
            branch[-1].bias.data += logit

    def check():
        write_ultralytics(model, tmp_path / "merged.pt")
        originals = [(quiet, quiet.classes)]
        stock = check_stock(tmp_path / "merged.pt", model, originals, [tmp_path / "photo.png"] * 4)
        result = {"method": "join", "compute": 1, "classes": {}, "stock": stock}
        return stock["differs"], stock["not_compared"], " ".join(findings(result))

    for yolo in (quiet, model.parts[1]):
        shift(yolo, -7)
    assert not seen_by(quiet, PHOTO) and check()[:2] == ([], [])
    shift(model.parts[1], -0.2)
    assert set() < set(check()[0]) <= set(quiet.classes)
    for yolo in (quiet, *model.parts):
        shift(yolo, -100)
    differs, not_compared, text = check()
    assert (differs, not_compared) == ([], list(model.classes))
    assert "NOT COMPARED" in text and "that it should" not in text


def test_upright_classes_in_an_oriented_file_differ_although_no_image_shows_it(original, tmp_path):
    PHOTO.save(tmp_path / "photo.png")
    model = joined(original("v8-obb"), original("v8"))
    for branch in model.parts[1].head.cv3:
        branch[-1].bias.data -= 100
    write_ultralytics(model, tmp_path / "merged.pt")
    report = check_stock(tmp_path / "merged.pt", model, images=[tmp_path / "photo.png"] * 4)
    assert report["differs"] == list(model.classes[3:]) and "NMS for oriented" in report["notes"][0]


def test_predict_the_api_and_onnx_give_all_three_outputs_of_one_join(original, tmp_path):
    paths = [original("26-seg"), original("v8-pose"), original("v8-obb"), original("v8")]
    model = joined(*paths)
    model_file.save(model, tmp_path / "merged.safetensors")
    PHOTO.save(tmp_path / "photo.png")
    found = load(tmp_path / "merged.safetensors", "cpu").predict(PHOTO, 0.05)
    kinds = {
        (seen.mask is not None, seen.keypoints is not None, seen.rotated_box is not None) for seen in found
    }
    assert sorted(map(sum, kinds)) == [0, 1, 1, 1]

    command = ["predict", tmp_path / "merged.safetensors", tmp_path / "photo.png", "--out", tmp_path / "out"]
    assert not main(list(map(str, command))) and not main(list(map(str, command)))  # it knows its own results
    results = json.loads((tmp_path / "out/results.json").read_text())

    write_onnx(model, tmp_path / "merged.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "merged.onnx")
    rows = list(zip(*session.run(None, {"image": np.asarray(PHOTO)}), strict=True))
    for detection, result in zip(found[:90], results, strict=False):
        _, _, label, mask, keypoints, rotated = min(
            rows, key=lambda row: np.abs(row[0] - detection.box).max()
        )
        assert model.classes[label] == detection.name == result["category_name"]
        assert ("segmentation" in result) == (detection.mask is not None)
        if detection.mask is not None:
            assert (coco_masks.decode(result["segmentation"]) == detection.mask).all() and (
                mask ^ detection.mask
            ).sum() <= 2
        np.testing.assert_allclose(keypoints, detection.keypoints or np.zeros((5, 3)), atol=0.01)
        np.testing.assert_allclose(
            result.get("keypoints", []), np.ravel(detection.keypoints or []), atol=0.01
        )
        np.testing.assert_allclose(result.get("rotated_box", []), detection.rotated_box or [], atol=0.01)
        np.testing.assert_allclose(
            rotated[4] if detection.rotated_box is None else rotated, detection.rotated_box or 0, atol=0.01
        )


def test_onnx_gives_masks_at_another_size_and_can_find_nothing(original, tmp_path):
    model = joined(original("v8-obb", size=192), original("v8-seg"))
    for branch in model.parts[0].head.cv3:
        branch[-1].bias.data -= 100
    write_onnx(model, tmp_path / "merged.onnx")
    large = PHOTO.resize((192, 112), 0)
    masks = onnxruntime.InferenceSession(tmp_path / "merged.onnx").run(
        ["masks"], {"image": np.asarray(large)}
    )[0]
    expected = seen_by(model, large)[:5]
    assert len(expected) == 5 and all(
        (mask ^ seen.extra).sum() <= 4 for mask, seen in zip(masks, expected, strict=False)
    )
    for branch in model.parts[1].head.cv3:
        branch[-1].bias.data -= 100
    write_onnx(model, tmp_path / "merged.onnx")
    nothing = onnxruntime.InferenceSession(tmp_path / "merged.onnx").run(None, {"image": np.asarray(large)})
    assert [output.shape for output in nothing] == [(0, 4), (0,), (0,), (0, 112, 192), (0, 5)]


def test_a_model_to_be_trained_gives_only_boxes_and_says_so(original, capsys):
    assert load_any(original("26-seg")).tasks == ("detect",) * 3
    assert "also predicts masks" in capsys.readouterr().err


def test_a_shared_class_keeps_every_output_and_the_reports_say_what_merged_pt_loses(original, tmp_path):
    paths = [original("v8"), original("v8-pose"), original("v8-seg", size=64)]
    names = dict(zip(paths, (["person", "a", "b"], ["person", "c", "d"], ["person", "e", "f"]), strict=True))
    project = run_until(merge_project_of(tmp_path / "project", paths, names=names), "join")
    merged, with_masks = load_teacher(project / "merged.safetensors"), ["person_segment", "e", "f"]
    assert merged.classes == ("person", *"abcd", *with_masks)
    assert merged.tasks == ("pose", *["detect"] * 2, *["pose"] * 2, *["segment"] * 3)
    result = json.loads((project / "merge.json").read_text())
    assert (result["stock"]["task"], result["stock"]["differs"]) == ("pose", with_masks)
    closing, page = " ".join(closing_text(result).split()), (project / "merge.html").read_text()
    assert (
        "4 classes unchanged. 1 class TAKEN by a later model: person. "
        "3 classes kept exactly in merged.safetensors, but NOT in merged.pt" in closing
    )
    plan = (project / paths_of.MERGE_PLAN_TEXT).read_text()
    assert "8, of which 7 stay exactly" in plan
    assert "come with person_segment" in plan and not result["lost_outputs"]
    for text in (closing, page, plan):
        assert "finds of person is NOT KEPT" in text and "--names" in text
        assert "lose their masks" in text and "model's 64" in html.unescape(text)


def test_masks_and_keypoints_of_the_same_classes_are_both_kept(original, tmp_path):
    paths = [original("v8-seg"), original("v8-pose")]
    names, project = {path: list("abc") for path in paths}, tmp_path / "project"
    inputs = create(Request(paths, [], project, names=names, alias={"c": "d"}))
    found = seen_by(join.run(inputs.job(), join.outline(inputs.job())[0]), PHOTO)
    for path, called in zip(paths, (["a", "b", "d"], ["a_pose", "b_pose", "d_pose"]), strict=True):
        assert_gives(found, [replace(seen, name=called[int(seen.name[-1])]) for seen in wanted(path)])


def test_a_graft_that_was_asked_for_leaves_out_a_model_that_adds_only_keypoints(original, tmp_path):
    paths, data = [original("v8"), original("v8-pose"), original("26")], [photos(tmp_path / "photos", 5)]
    options = {"method": "graft", "names": {path: list("abc") for path in paths[:2]}}
    job = create(Request(paths, data, tmp_path / "project", **options)).job()
    first, pose, last = job.models
    assert list(job.given_by) == [first, last]
    (warning,) = lost_outputs(job, Plan(method="graft", roles={first: "whole", last: "donor"}))
    assert f"keypoints that {pose} gives for a, b, c are lost" in warning and "--method join" in warning
    with pytest.raises(UserError, match=r"would add only its keypoints.*--method join"):
        create(Request(paths[:2], data, tmp_path / "other", **options))


@pytest.mark.parametrize(
    ("method", "first", "chosen", "is_lost"),
    [
        ("auto", 0, "join", False),
        ("auto", 1, "graft", False),
        ("graft", 0, "graft", True),
        ("distil", 1, "distil", True),
    ],
)
def test_only_a_method_that_was_asked_for_loses_masks(method, first, chosen, is_lost, original, tmp_path):
    """The images show every class, so plain detectors would be distilled."""
    paths = [original("v8"), original("v8-seg")]
    changes = {"label": {"least_boxes": 1, "threshold": 0.05}}
    project = merge_project_of(
        tmp_path / "project",
        [paths[first], paths[1 - first]],
        [photos(tmp_path / "photos", 5)],
        changes,
        method=method,
    )
    plan = Plan(**json.loads((run_until(project, "merge_plan") / paths_of.MERGE_PLAN).read_text()))
    assert (plan.method, plan.too_few) == (chosen, [])
    assert any("The masks of" in warning for warning in plan.warnings) == is_lost
    assert set(load_teacher(paths[1]).classes).isdisjoint(plan.unchanged) == is_lost


def test_the_plan_says_that_a_new_class_gets_no_masks(original, files, tmp_path):
    project = merge_project_of(tmp_path / "project", [original("v8-seg")], [files / "squares"])
    plan = (run_until(project, "merge_plan") / paths_of.MERGE_PLAN_TEXT).read_text()
    assert "warning: The new classes (red, green & <b>, blé) will have only boxes and no masks" in plan
