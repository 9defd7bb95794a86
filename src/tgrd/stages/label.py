"""Fill the gaps in the labels with the experts' predictions. Complete labels pass through unchanged."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tgrd.common.files import write_json
from tgrd.common.progress import note
from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.data.coco_writer import write_coco
from tgrd.data.dataset import TRUE_LABEL, Dataset
from tgrd.data.detections import Detections
from tgrd.data.society import Holdings, Society
from tgrd.labelling.calibration import calibrate
from tgrd.labelling.filling import fill, fill_plainly, fuse, pool
from tgrd.labelling.preview import write_preview


def run(params: Params) -> None:
    train = Dataset.load(paths.split("train"))
    if params.label.method != "none" and not train.labelled.all():
        train = _fill_training_gaps(params, train)
        made = train.scores != TRUE_LABEL
        note(
            f"{(~made).sum()} true boxes, {(made & ~train.ignore).sum()} model-labelled, "
            f"{(made & train.ignore).sum()} uncertain and ignored. See {paths.LABELS / 'preview.jpg'}"
        )
        write_coco(_renumbered(train), paths.LABELS / "train.json")
        write_preview(train, paths.LABELS / "preview.jpg")
    else:  # what has no box is background
        train = replace(train, labelled=np.ones_like(train.labelled))
    train.save(paths.LABELS / "train.npz")

    for split in ("val", "holdout"):
        data = Dataset.load(paths.split(split))
        if len(data) and not len(data.boxes):
            note(
                f"The {split} split has no labels, so models are scored by their agreement with the experts."
            )
            data = replace(data, labelled=np.zeros_like(data.labelled))
            found = pool(list(_detect(params, data).values()), data.classes)
            data = fill_plainly(data, found, params.label.threshold)
        data.save(paths.LABELS / f"{split}.npz")


def _fill_training_gaps(params: Params, train: Dataset) -> Dataset:
    default = params.label.threshold
    if params.label.method == "plain":
        return fill_plainly(train, pool(list(_detect(params, train).values()), train.classes), default)
    held_out = Holdings.load(paths.HOLDINGS).calibration
    chances, thresholds = [], {}
    for name, one in _detect(params, train, params.label.scales).items():
        calibration = calibrate(one, train, held_out, default)
        chances.append(replace(one, scores=calibration.chance(one.scores, one.labels)))
        thresholds[name] = dict(zip(one.classes, calibration.thresholds().round(3).tolist(), strict=True))
    write_json(paths.LABELS / "thresholds.json", thresholds)
    return fill(train, pool(chances, train.classes), held_out)


def _renumbered(data: Dataset) -> Dataset:
    """Joined datasets repeat each other's ids."""
    image_ids = np.arange(1, len(data) + 1).astype(bytes)
    return replace(data, image_ids=image_ids, category_ids=tuple(range(1, len(data.classes) + 1)))


def _detect(params: Params, data: Dataset, scales: Sequence[float] = (1.0,)) -> dict[str, Detections]:
    """Only here is torch needed."""
    from tgrd.detectors.inference import detect
    from tgrd.detectors.model_file import load
    from tgrd.runtime.processes import single_world

    world, found = single_world(params.runtime), {}
    for name in Society.load(paths.SOCIETY).experts:
        expert = load(paths.model(f"experts/{name}"))
        views = [
            detect(expert, data, world, label=f"labelling with {name} at {scale:g}×", scale=scale)
            for scale in scales
        ]
        found[name] = fuse(views) if len(views) > 1 else views[0]
    return found
