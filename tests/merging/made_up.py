"""Untrained models that find many things, images for them, and merge projects that run in this process."""

import contextlib
import copy
import functools

import torch

from tests.detectors.batches import small_spec
from tests.importing.cases import detections, enliven, photo
from tests.projects.running import run_stage, stages_of
from tgrd.config.params import load_params
from tgrd.data.loading import batch_of
from tgrd.detectors.families import build
from tgrd.detectors.model_file import save
from tgrd.merging.project.folder import create
from tgrd.merging.request import Request
from tgrd.projects.render import change, load_commented, render

SIZE = (96, 96)
TINY = {  # a YOLO that builds and runs many times as fast as a stock one
    "backbone": [
        [-1, 1, "Conv", [width, 3, stride]] for width, stride in ((16, 2), (32, 2), (64, 2), (64, 1))
    ],
    "head": [[-1, 1, "Conv", [16, 3, 2]], [-1, 1, "Conv", [16, 3, 2]], [[3, 4, 5], 1, "Detect", ["nc"]]],
    "reg_max": 4,
}
# Untrained models are seldom sure, and after two steps no branch is near its donor.
SHOWN = {"label": {"least_boxes": 1, "threshold": 0.1}, "merge": {"tolerance": 100}}
IMAGES = [photo(96, 72), photo(58, 96, seed=1)]


def lively(kind, classes, size=SIZE):
    """`kind` is a family, a YOLO's name, or yolo for a tiny one."""
    return copy.deepcopy(_lively(kind, tuple(classes), size))


@functools.cache
def _lively(kind, classes, size):
    torch.manual_seed(len("".join(classes)))
    spec = (
        small_spec("yolo", classes, backbone=kind) if kind.startswith("yolo") else small_spec(kind, classes)
    )
    spec = spec.model_copy(update={"yolo": {"table": TINY}}) if kind == "yolo" else spec
    examples = [photo(96, 80, seed) for seed in range(10)]
    detector, batch = build(spec.model_copy(update={"image_size": size})), batch_of(examples, size)
    if kind in ("yolo", "yolov8n"):  # small boxes, so that each class has some of its own
        for branch in detector.head.cv2:
            branch[-1].bias.data.view(4, -1)[:, 1] += 8
    elif kind == "yolo26n":  # no box turned inside out
        for branch in detector.head.cv2:
            branch[-1].weight.data *= 0.1
    return enliven(detector, lambda: detector.predict(detector.features(batch), batch))


def saved(model, path):
    save(model, path)
    return path


def models(files, *names):
    return [files / f"{name}.safetensors" for name in names]


def rows_of(model, image, classes=None):
    """All that it finds of these classes, as name, score and box."""
    return [row for row in detections(model, image, most=3000) if classes is None or row[0] in classes]


def photos(folder, count=10):
    folder.mkdir()
    for seed in range(count):
        photo(96, 80, seed).save(folder / f"{seed}.png")
    return folder


def merge_project_of(project, models, data=(), changes=None, **options):
    """Written and not run, with two short steps of training."""
    create(Request(models, data, project, **{"batch_size": 4} | options))
    brief = {
        recipe: {"steps": [2, 2]} for recipe in ("graft", "distil", "retrain", "small", "refine", "learn")
    }
    edit(project, {"merge": brief, "train": {"precision": "fp32", "warmup_steps": 0}}, changes or {})
    return project


def edit(project, *changes):
    values = load_commented(project / "params.yaml")
    for edits in changes:
        change(values, edits)
    (project / "params.yaml").write_text(render(values), encoding="utf-8")


def run_until(project, target="check", after=None):
    """The stages that `target` needs, and itself; with `after`, only those that follow that stage."""
    stages = stages_of(project, target)
    if after:
        stages = stages[[stage.name for stage in stages].index(after) + 1 :]
    with contextlib.chdir(project):
        for stage in stages:
            run_stage(stage, load_params())
    return project
