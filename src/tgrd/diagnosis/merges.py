"""A merge to rehearse: the one that a project holds, or else a sample of the commonest kind."""

from importlib.util import find_spec
from pathlib import Path

from tgrd import api
from tgrd.config.architecture import Architecture
from tgrd.config.params import Params, load_params
from tgrd.config.society import Generated
from tgrd.config.training import Overrides
from tgrd.data.shapes import generate
from tgrd.detectors import model_file
from tgrd.detectors.base import Spec
from tgrd.detectors.families import build
from tgrd.diagnosis.stopwatch import STEPS
from tgrd.merging.settings import Merge, Recipe
from tgrd.stages import merge

_DECOYS = 1


def write_sample(folder: Path, side: int) -> tuple[Params, str]:
    """Plan a graft of two drawn classes onto an untrained model, in `folder`/project.

    Return its parameters and the model's name.
    """
    family, backbone = ("yolo", "yolov8n") if find_spec("ultralytics") else ("fcos", "small")
    shape = Architecture(backbone=backbone, norm="batch", frozen_stride=0, width=64)
    model = build(Spec(family=family, classes=("cat", "dog"), architecture=shape, image_size=(side, side)))
    model_file.save(model, folder / "first.safetensors")
    generate(Generated(train=24, val=2, size=side, forms=1, colours=2), folder / "shapes")
    project = folder / "project"
    api.merge(
        folder / "first.safetensors",
        folder / "shapes",
        out=project,
        method="graft",
        no_run=True,
        device="cpu",
    )
    return load_params(project / "params.yaml"), backbone if family == "yolo" else family


def train(params: Params) -> None:
    """Run the merge's training stage, with steps enough to be timed and with few decoys to wait for."""
    section: Overrides = params.merge | {"epochs": None}
    for name, default in Merge():
        if isinstance(default, Recipe):
            own = section.get(name, {})
            decoys = min(own.get("decoys", default.decoys), _DECOYS)
            section[name] = own | {"steps": [STEPS, STEPS], "decoys": decoys}
    merge.run(params.model_copy(update={"merge": section}), "train")
