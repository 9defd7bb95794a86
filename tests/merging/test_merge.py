"""Whole merges of made-up models, from the request to merge.json."""

import contextlib
import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

from tests.importing.cases import NAMES, assert_same_detections, photo
from tests.merging.made_up import (
    IMAGES,
    SHOWN,
    edit,
    merge_project_of,
    models,
    rows_of,
    run_until,
)
from tests.projects.running import read, run_here, shell, stages_of
from tests.source_dependencies import imported_by, sources_under
from tgrd import api
from tgrd.cli import main
from tgrd.common.errors import UserError
from tgrd.data.dataset import Dataset
from tgrd.detectors.model_file import load
from tgrd.importing.any import load_teacher
from tgrd.merging.methods import join
from tgrd.merging.planning.deciding import METHODS
from tgrd.merging.planning.plan import Plan
from tgrd.method.regression import Regression
from tgrd.training.optimizer import Optimizer

pytestmark = pytest.mark.xdist_group("merges")
FINAL = "models/carriers/step2/merged.safetensors"


def plan_of(project):
    return Plan(**read(project, "reports/merge_plan.json"))


@pytest.fixture(scope="module")
def graft(files, tmp_path_factory):
    project = tmp_path_factory.mktemp("graft") / "project"
    merge_project_of(project, models(files, "first", "second"), [files / "photos"], SHOWN)
    edit(project, {"merge": {"graft": {"steps": [4, 4], "train": {"optimizer": "sgd"}}}})
    return run_until(project)


def test_a_class_that_the_images_lack_survives_the_default_merge(graft, files):
    result, first = read(graft, "merge.json"), load(files / "first.safetensors")
    assert result["method"] == "graft" and 1.2 < result["compute"] <= 1.6
    assert list(result["classes"]) == ["a", "unseen", "c", "d", "e"]
    assert result["classes"]["unseen"]["boxes"] == 0
    assert [entry["measure"] for entry in result["classes"].values()][:3] == ["unchanged"] * 2 + ["agreement"]
    for name in ("merged.safetensors", "merged.pt", FINAL):
        merged = load_teacher(graft / name)
        assert rows_of(merged, IMAGES[0], ["unseen"]) != []
        assert_same_detections(rows_of(first, IMAGES[0]), rows_of(merged, IMAGES[0], first.classes))
    labels = Dataset.load(graft / "data/labels/merge.npz")
    assert not labels.labelled[:, labels.classes.index("unseen")].any()


def test_a_graft_resumes_after_a_kill_on_a_device_that_rounds_differently(
    graft, tmp_path, monkeypatch, capsys
):
    project = shutil.copytree(graft, tmp_path / "project", ignore=shutil.ignore_patterns(".resume", "step2"))
    edit(project, {"runtime": {"checkpoint_seconds": 0}})
    step = Optimizer.step

    def killed(self, number, lr):
        if number == 2:
            raise KeyboardInterrupt
        step(self, number, lr)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Optimizer, "step", killed)
        run_until(project, "merge", after="merge_plan")
    add = Regression.add
    monkeypatch.setattr(Regression, "add", lambda self, x, y: add(self, x * (1 + 1e-5), y))
    run_until(project, "merge", after="merge_plan")
    assert "resuming after step 2" in capsys.readouterr().err
    assert (project / FINAL).read_bytes() == (graft / FINAL).read_bytes()


def test_more_background_photos_train_a_graft_anew(graft, tmp_path, capsys):
    project = shutil.copytree(graft, tmp_path / "project", ignore=shutil.ignore_patterns(".resume", "step2"))
    folder, weights = tmp_path / "backgrounds", []
    folder.mkdir()
    edit(project, {"merge": {"background": [str(folder)], "graft": {"backgrounds": 0.5}}})
    for seeds in (range(20, 25), range(25, 30), ()):
        for seed in seeds:
            photo(96, 80, seed).save(folder / f"{seed}.png")
        weights.append((run_until(project, "merge", after="merge_plan") / FINAL).read_bytes())
        assert ("resuming" in capsys.readouterr().err) == (not seeds)
    assert weights[0] != weights[1] == weights[2]


@pytest.mark.slow
def test_a_graft_trains_under_ddp_to_the_same_weights(graft, files, tmp_path):
    project = shutil.copytree(graft, tmp_path / "project", ignore=shutil.ignore_patterns(".resume", "step2"))
    edit(project, {"runtime": {"processes": 2}})
    shell(project, "python src/stage.py merge train")
    alone, together = (load_file(folder / FINAL) for folder in (graft, project))
    donor = load_file(files / "second.safetensors")
    name = "network.model.6.cv3.0.2.weight"
    moved = (alone[f"networks.0.grafts.0.detector.{name}"] - donor[name]).abs().max().item()
    assert moved > 1e-4
    torch.testing.assert_close(together, alone, rtol=0, atol=moved / 20)


def test_a_model_whose_classes_the_images_lack_is_joined_whole(files, tmp_path):
    given = models(files, "fcos", "first", "second")
    project = run_until(merge_project_of(tmp_path / "project", given, [files / "photos"], SHOWN))
    assert plan_of(project).unchanged == ["f", "g", "a", "unseen"]
    merged, first = load_teacher(project / "merged.safetensors"), load(given[1])
    assert merged.classes == ("f", "g", "a", "unseen", "c", "d", "e")
    assert_same_detections(rows_of(first, IMAGES[0]), rows_of(merged, IMAGES[0], first.classes))
    assert not (project / "merged.pt").exists()


def test_images_of_every_class_give_one_network_and_the_papers_stages_still_run(files, tmp_path):
    given = models(files, "second", "fcos")
    project = run_here(merge_project_of(tmp_path / "project", given, [files / "photos"], SHOWN, epochs=1))
    merged = load(project / FINAL)
    assert (read(project, "merge.json")["method"], merged.spec.family) == ("distil", "yolo")
    assert merged.classes == tuple("cdefg") and (project / "merged.pt").exists()
    summary = read(project)
    assert summary["reference"] == "agreement"
    assert set(summary["carriers"]["merged"]["final"]) >= {"agreement", "steps"}
    assert "S2 [second, fcos]" in (project / "reports/index.html").read_text(encoding="utf-8")


def test_distil_warns_before_training_of_what_it_will_lose(files, tmp_path, capsys):
    given = models(files, "first", "second")
    project = merge_project_of(tmp_path / "project", given, [files / "photos"], SHOWN, method="distil")
    run_until(project, "merge_plan")
    assert "will lose much of 1 classes that the images hardly show: unseen" in capsys.readouterr().out
    assert plan_of(project).steps == 2 and not (project / FINAL).exists()


def test_each_dataset_may_bring_new_classes_and_the_result_merges_again(files, tmp_path):
    other = shutil.copytree(files / "photos", tmp_path / "other/images").parent
    (other / "labels").mkdir()
    for seed in range(10):
        (other / f"labels/{seed}.txt").write_text("0 0.5 0.5 0.4 0.4")
    (other / "data.yaml").write_text("train: images\nnames: [blob]\n")
    project = merge_project_of(tmp_path / "one", models(files, "first"), [files / "squares", other])
    run_until(project, "merge_plan")
    assert plan_of(project).steps == 2 and not (project / "models/experts/new_classes.safetensors").exists()
    classes = read(run_until(project), "merge.json")["classes"]
    assert list(classes) == ["a", "unseen", *NAMES, "blob"]
    assert (classes["blob"]["measure"], classes["blob"]["before"]) == ("AP", None)
    assert "green &amp; &lt;b&gt;" in (project / "merge.html").read_text(encoding="utf-8")

    given = [project / "merged.pt", files / "second.safetensors"]
    again = run_until(merge_project_of(tmp_path / "two", given, [files / "photos"], SHOWN))
    once, twice = (load_teacher(folder / "merged.safetensors") for folder in (project, again))
    assert twice.classes == (*classes, "c", "d", "e")
    assert len(twice.parts) == 1 and len(twice.parts[0].branches) == 2
    assert_same_detections(rows_of(once, IMAGES[0]), rows_of(twice, IMAGES[0], classes))


@pytest.fixture(scope="module")
def results(files):
    with contextlib.chdir(files):
        assert main(["predict", "second.safetensors", "photos", "--threshold", "0.05", "--out", "said"]) == 0
    return files / "said/results.json"


def test_a_predictions_file_gives_the_labels_of_the_model_that_wrote_it(files, results, tmp_path):
    labels = []
    for name, teacher in (("model", files / "second.safetensors"), ("file", results)):
        project = merge_project_of(
            tmp_path / name, [teacher], [files / "photos"], SHOWN, student=files / "first.safetensors"
        )
        labels.append(Dataset.load(run_until(project, "label") / "data/labels/merge.npz"))
    model, file = labels
    assert (
        len(model.boxes) > 50 and (model.labels == file.labels).all() and (model.ignore == file.ignore).all()
    )
    np.testing.assert_allclose(model.boxes, file.boxes, atol=0.05)
    assert load(run_until(project, after="label") / "merged.safetensors").classes == tuple("cde")
    assert "own classes are not kept: a, unseen" in plan_of(project).warnings[0]


def test_a_teacher_gets_a_branch_that_is_learned_from_its_boxes(files, results, tmp_path):
    given = [files / "first.safetensors", results]
    project = run_until(merge_project_of(tmp_path / "project", given, [files / "photos"], SHOWN))
    (grafted,) = load_teacher(project / "merged.pt").parts
    assert [head.classes for head in grafted.heads] == [("a", "unseen"), tuple("cde")]


@pytest.mark.parametrize("method", ["graft", "distil"])
def test_the_plan_warns_of_a_teachers_classes_with_few_boxes(files, tmp_path, capsys, method):
    counts = {"common": 4, "rare": 1}  # in each photo
    rows = [
        {
            "file_name": f"{image}.png",
            "category_name": name,
            "bbox": [20 * at, 30 * row, 16, 16],
            "score": 0.9,
        }
        for image in range(10)
        for row, (name, count) in enumerate(counts.items())
        for at in range(count)
    ]
    (tmp_path / "said.json").write_text(json.dumps(rows))
    given, least = [files / "first.safetensors", tmp_path / "said.json"], {"label": {"least_boxes": 2}}
    project = merge_project_of(tmp_path / "project", given, [files / "photos"], least, method=method)
    run_until(project, "merge_plan")
    warning = "1 classes are taught through boxes alone, and the images hold under 20 of each: rare (8)."
    assert warning in capsys.readouterr().out


def test_a_teacher_needs_a_student_and_images_of_its_classes(files, results, tmp_path):
    with pytest.raises(UserError, match="Add --student"):
        api.merge([results], data=files / "photos", out=tmp_path / "out")
    with pytest.raises(UserError, match=r"too few boxes of 3 of them: c, d, e\. Add --data"):
        api.merge([files / "first.safetensors", results], out=tmp_path / "out")
    with pytest.raises(UserError, match="--student learns from images"):
        api.merge(models(files, "first"), student=files / "fcos.safetensors", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
    project = merge_project_of(
        tmp_path / "few",
        [files / "first.safetensors", results],
        [files / "photos"],
        {"label": {"least_boxes": 999}},
    )
    with pytest.raises(UserError, match="too few boxes of 3 of them: c, d, e"):
        run_until(project)


def test_a_join_runs_through_dvc_with_no_data(files, tmp_path):
    result = api.merge(models(files, "first", "fcos"), out=tmp_path / "out", alias={"f": "a"})
    assert (result.method, result.lost, list(result.classes)) == ("join", [], ["a", "unseen", "g"])
    assert result.classes == json.loads((tmp_path / "out/merge.json").read_text())["classes"]
    assert {entry["measure"] for entry in result.classes.values()} == {"unchanged"}
    assert "What fcos finds of these is added to an earlier model's: a." in result.plan
    assert api.load(result.model).classes == ("a", "unseen", "g")
    united = rows_of(load_teacher(result.model), IMAGES[0], "a")
    for path, name in zip(models(files, "first", "fcos"), "af", strict=True):
        assert rows_of(load(path), IMAGES[0], name)[0][1:] in [row[1:] for row in united]


def test_a_merges_stages_declare_the_code_that_they_import(graft, files, tmp_path):
    joined = merge_project_of(tmp_path / "join", models(files, "first", "fcos"))
    for stage in (*stages_of(graft), *stages_of(joined)):
        declared = [
            dependency.def_path for dependency in stage.deps if dependency.def_path.startswith("src/")
        ]
        assert imported_by(stage.cmd.split()[2]) <= set().union(*map(sources_under, declared)), stage.name


def test_a_new_method_needs_one_line(files, tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, "mine", SimpleNamespace(outline=join.outline, run=join.run))
    project = merge_project_of(tmp_path / "project", models(files, "first", "fcos"), method="mine")
    assert read(run_until(project, "join"), "merge.json")["method"] == "mine"


def test_training_and_checking_read_the_plan_and_decide_nothing_again(graft, tmp_path):
    """The plan is changed by hand, so a stage that worked it out again would come to another result."""
    project = shutil.copytree(graft, tmp_path / "project", ignore=shutil.ignore_patterns(".resume", "step2"))
    plan = read(project, "reports/merge_plan.json")
    assert (plan["first"], plan["roles"]) == ("first", {"first": "whole", "second": "donor"})
    plan |= {"first": "second", "roles": {"second": "whole", "first": "whole"}, "lessons": []}
    (project / "reports/merge_plan.json").write_text(json.dumps(plan))
    merged = load_teacher(run_until(project, after="merge_plan") / "merged.safetensors")
    assert [part.classes for part in merged.parts] == [tuple("cde"), ("a", "unseen")]


def test_the_first_model_is_the_earliest_that_gives_more_than_boxes(files, results, tmp_path):
    given = [results, files / "first.safetensors"]
    project = merge_project_of(tmp_path / "project", given, [files / "photos"], SHOWN)
    plan = plan_of(run_until(project, "merge_plan"))
    assert (plan.first, plan.roles, plan.added) == ("first", {"results": "donor", "first": "whole"}, [*"cde"])
