"""Fill the gaps in the labels with the experts' predictions. Complete labels pass through unchanged."""

from collections.abc import Mapping, Sequence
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
from tgrd.labelling.exclusion import exclusive_pairs
from tgrd.labelling.filling import count_boxes, fill, fill_plainly, fuse, pool, reopen_gaps
from tgrd.labelling.preview import write_preview


def run(params: Params, *untrained: str) -> None:
    """`untrained` names experts that do not exist yet, whose classes keep their gaps."""
    train = Dataset.load(paths.split("train"))
    experts = {
        name: own for name, own in Society.load(paths.SOCIETY).experts.items() if name not in untrained
    }
    if params.label.method != "none" and not train.labelled.all():
        filled = _fill_training_gaps(params, experts, train)
        is_known = np.isin(train.classes, [name for own in experts.values() for name in own])
        train = reopen_gaps(filled, train, (count_boxes(filled) < params.label.least_boxes) | ~is_known)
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
            found = pool(list(_detect(params, experts, data).values()), data.classes)
            data = fill_plainly(data, found, params.label.threshold)
        data.save(paths.LABELS / f"{split}.npz")


def _fill_training_gaps(params: Params, experts: Mapping[str, list[str]], train: Dataset) -> Dataset:
    default, exclusive = params.label.threshold, exclusive_pairs(train, params.label)
    if params.label.method == "plain":
        found = pool(list(_detect(params, experts, train).values()), train.classes)
        return fill_plainly(train, found, default, exclusive)
    held_out = Holdings.load(paths.HOLDINGS).calibration
    chances, thresholds = [], {}
    for name, one in _detect(params, experts, train, params.label.scales, held_out).items():
        calibration = calibrate(one, train, held_out, default)
        chances.append(replace(one, scores=calibration.chance(one.scores, one.labels)))
        thresholds[name] = dict(zip(one.classes, calibration.thresholds().round(3).tolist(), strict=True))
    write_json(paths.LABELS / "thresholds.json", thresholds)
    return fill(train, pool(chances, train.classes), held_out, exclusive)


def _renumbered(data: Dataset) -> Dataset:
    """Joined datasets repeat each other's ids."""
    image_ids = np.arange(1, len(data) + 1).astype(bytes)
    return replace(data, image_ids=image_ids, category_ids=tuple(range(1, len(data.classes) + 1)))


def _detect(
    params: Params,
    experts: Mapping[str, list[str]],
    data: Dataset,
    scales: Sequence[float] = (1.0,),
    also: np.ndarray | None = None,
) -> dict[str, Detections]:
    """Each expert on the images that lack labels for its classes, and on `also`. Only this needs torch."""
    from tgrd.detectors import model_file
    from tgrd.detectors.inference import detect
    from tgrd.runtime.processes import single_world

    world, found = single_world(params.runtime), {}
    for name, classes in experts.items():
        images = np.flatnonzero(~data.labelled[:, np.isin(data.classes, classes)].all(axis=1))
        images = images if also is None else np.union1d(images, also)
        expert, part = model_file.read(paths.model(f"experts/{name}")), data.take(images)
        if not len(images):
            found[name] = Detections(expert.classes, images, np.zeros((0, 4)), np.zeros(0), images)
            continue
        views = [
            detect(expert, part, world, label=f"labelling with {name} at {scale:g}×", scale=scale)
            for scale in scales
        ]
        one = fuse(views) if len(views) > 1 else views[0]
        found[name] = replace(one, images=images[one.images])
    return found
