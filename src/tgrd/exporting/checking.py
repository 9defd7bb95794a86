"""Running an exported file as its users will, and comparing what it finds with what the model finds."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
import torchvision
from PIL import Image

from tgrd.common.errors import counted, listed
from tgrd.common.files import read_json
from tgrd.data.loading import fitted_size
from tgrd.detectors.base import Teacher
from tgrd.detectors.teachers.onnx_graph import open_session, run_session
from tgrd.exporting.extras import OUTPUTS
from tgrd.exporting.graph import SCORE_THRESHOLD
from tgrd.exporting.to_torchvision import recipe_file
from tgrd.merging.checking.comparing import (
    CONFIDENCE,
    Seen,
    Tally,
    classes_by_head,
    compare,
    not_compared,
    sample_pictures,
    seen_by,
)

_IMAGES = 8
_UNLIMITED = 1000  # detections that are asked of the model, to count those that the file has no room for


@dataclass(frozen=True)
class Exported:
    """An exported file, loaded by its own library."""

    name: str
    library: str
    image_size: tuple[int, int] | None  # what an image must be scaled to fit; None: the file scales it
    max_detections: int
    find: Callable[[Image.Image], list[Seen]]  # best first


def load_onnx(path: Path) -> Exported:
    """Open the graph in onnxruntime, and feed it as its metadata says."""
    session = open_session(path.read_bytes(), path, "Export the model in another format.")
    about = session.get_modelmeta().custom_metadata_map
    classes, tasks = json.loads(about["classes"]), json.loads(about["tasks"])
    names = [output.name for output in session.get_outputs()]

    def find(image: Image.Image) -> list[Seen]:
        outputs = dict(zip(names, run_session(session, np.asarray(image)), strict=True))
        found = []
        for row, label in enumerate(outputs["labels"].tolist()):
            extra = outputs[OUTPUTS[tasks[label]]][row] if tasks[label] in OUTPUTS else None
            found.append(
                Seen(classes[label], outputs["scores"][row], outputs["boxes"][row], tasks[label], extra)
            )
        return found

    size = None if json.loads(about["scales_itself"]) else tuple(json.loads(about["image_size"]))
    return Exported(path.name, "onnxruntime", size, json.loads(about["max_detections"]), find)


def load_torchvision(path: Path) -> Exported:
    """Build the model by the recipe beside the file, and load its weights."""
    recipe = read_json(recipe_file(path))
    arguments, labels = recipe["arguments"], recipe["labels"]
    with torch.random.fork_rng(devices=[]):
        network = torchvision.models.get_model(recipe["builder"], **arguments).eval()
    network.load_state_dict(torch.load(path, weights_only=True))

    def find(image: Image.Image) -> list[Seen]:
        (found,) = network([torchvision.transforms.functional.to_tensor(image)])
        rows = zip(found["labels"].tolist(), found["scores"].tolist(), found["boxes"].numpy(), strict=True)
        return [Seen(labels[label], score, box) for label, score, box in rows]

    most = arguments.get("detections_per_img") or arguments["box_detections_per_img"]
    return Exported(path.name, "torchvision", (arguments["min_size"], arguments["max_size"]), most, find)


@torch.no_grad()
def check_export(exported: Exported, model: Teacher, images: Sequence[Path] = ()) -> list[str]:
    """Return sentences on what the file gives, of which any that tells of a fault starts with "warning:".

    A few of `images` are run, or with none the photos that come with installed libraries.
    """
    pictures = sample_pictures(images, _IMAGES, top_up=not images)
    tallies, crowded_out = dict.fromkeys(model.classes, Tally()), []
    for picture in pictures:
        if exported.image_size:
            picture = picture.resize(
                fitted_size(picture.size, exported.image_size), Image.Resampling.BILINEAR
            )
        expected = seen_by(model, picture, SCORE_THRESHOLD, max(_UNLIMITED, exported.max_detections))
        found = exported.find(picture)
        is_full = len(found) >= exported.max_detections
        floor = found[-1].score if is_full else SCORE_THRESHOLD
        crowded_out += [seen.name for seen in expected if is_full and CONFIDENCE < seen.score < floor - 1e-4]
        for name, outcome in compare(expected, [seen for seen in found if seen.name in tallies], floor):
            tallies[name] += outcome
    return _findings(exported, model, tallies, len(pictures)) + _limit(exported, model, crowded_out)


def _findings(exported: Exported, model: Teacher, tallies: dict[str, Tally], images: int) -> list[str]:
    file, total, lines = exported.name, sum(tallies.values(), Tally()), []
    if differing := [name for name, tally in tallies.items() if tally.differs]:
        own = sum((tallies[name] for name in differing), Tally())
        others = total.same - own.same
        lines.append(
            f"warning: in {exported.library}, {file} DIFFERS from the model for {listed(differing)}. "
            f"{own.in_words(file, images)}"
            + f" It gives the same {counted(others, 'detection')} of the other classes."
            * bool(others)
        )
    elif total:
        lines.append(f"{file} was run in {exported.library}. {total.in_words('it', images)}")
    silent = [name for names in classes_by_head(model) if not any(map(tallies.get, names)) for name in names]
    if silent:
        lines.append(f"warning: {not_compared(file, silent, images, '--images')}")
    return lines


def _limit(exported: Exported, model: Teacher, crowded_out: Sequence[str]) -> list[str]:
    shared = " for all its models together" * (len(list(classes_by_head(model))) > 1)
    limit = f"{exported.name} gives at most {exported.max_detections:,} detections an image{shared}"
    if not crowded_out:
        return [f"{limit}. For crowded images, raise --max-detections."]
    return [
        f"warning: {limit}, which left out {len(crowded_out):,} that score over {CONFIDENCE}, of "
        f"{listed(list(dict.fromkeys(crowded_out)))}. Raise --max-detections."
    ]
