"""Running models over a project's images, to add their boxes where the labels have gaps."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tgrd.common.files import write_json
from tgrd.common.progress import note
from tgrd.config import paths
from tgrd.config.method import Label
from tgrd.config.training import Runtime
from tgrd.data.coco_writer import write_coco
from tgrd.data.dataset import TRUE_LABEL, Dataset
from tgrd.data.detections import Detections
from tgrd.data.society import Holdings
from tgrd.labelling.calibration import calibrate
from tgrd.labelling.exclusion import exclusive_pairs
from tgrd.labelling.filling import count_boxes, fill, fill_plainly, fuse, pool, reopen_gaps
from tgrd.labelling.preview import write_preview

Thresholds = dict[str, dict[str, float]]  # model -> class -> the score at which a box is as likely right


@dataclass(frozen=True)
class Labeller:
    classes: Mapping[str, Sequence[str]]  # of each model, by its name
    load: Callable[[str], Any]  # from that name to the model
    settings: Label
    runtime: Runtime

    def fills(self, train: Dataset) -> bool:
        return self.settings.method != "none" and not train.labelled.all()

    def fill_training(self, train: Dataset) -> tuple[Dataset, Thresholds]:
        """Fill the gaps, but for the classes that no model knows and those that the images hardly show."""
        if not self.fills(train):  # what has no box is background
            return replace(train, labelled=np.ones_like(train.labelled)), {}
        filled, thresholds = self._fill(train)
        is_known = np.isin(train.classes, [name for own in self.classes.values() for name in own])
        train = reopen_gaps(filled, train, (count_boxes(filled) < self.settings.least_boxes) | ~is_known)
        made = train.scores != TRUE_LABEL
        note(
            f"{(~made).sum()} true boxes, {(made & ~train.ignore).sum()} model-labelled, "
            f"{(made & train.ignore).sum()} uncertain and ignored. See {paths.LABELS / 'preview.jpg'}"
        )
        return train, thresholds

    def write_splits(self, train: Dataset) -> None:
        """Write the filled training split, and the two others, which are labelled if they have no box."""
        train.save(paths.LABELS / "train.npz")
        for split in ("val", "holdout"):
            data = Dataset.load(paths.split(split))
            if len(data) and not len(data.boxes):
                note(f"The {split} split has no labels, so scores are agreement with the experts.")
                data = replace(data, labelled=np.zeros_like(data.labelled))
                found = pool(list(self._detect(data).values()), data.classes)
                data = fill_plainly(data, found, self.settings.threshold)
            data.save(paths.LABELS / f"{split}.npz")

    def _fill(self, train: Dataset) -> tuple[Dataset, Thresholds]:
        default, exclusive = self.settings.threshold, exclusive_pairs(train, self.settings)
        if self.settings.method == "plain":
            found = pool(list(self._detect(train).values()), train.classes)
            return fill_plainly(train, found, default, exclusive), {}
        held_out = Holdings.load(paths.HOLDINGS).calibration
        chances, thresholds = [], {}
        for name, detections in self._detect(train, self.settings.scales, held_out).items():
            calibrated, scores = calibrate(detections, train, held_out, default)
            chances.append(calibrated)
            thresholds[name] = dict(zip(detections.classes, scores.round(3).tolist(), strict=True))
        return fill(train, pool(chances, train.classes), held_out, exclusive), thresholds

    def _detect(
        self, data: Dataset, scales: Sequence[float] = (1.0,), also: np.ndarray | None = None
    ) -> dict[str, Detections]:
        """Run each model on the images that lack labels for its classes, and on the images `also`."""
        from tgrd.detectors.inference import detect  # complete labels need no torch
        from tgrd.runtime.processes import single_world

        world, found = single_world(self.runtime), {}
        for name, classes in self.classes.items():
            images = np.flatnonzero(~data.labelled[:, np.isin(data.classes, classes)].all(axis=1))
            images = images if also is None else np.union1d(images, also)
            model, part = self.load(name), data.take(images)
            if not len(images):
                found[name] = Detections(model.classes, images, np.zeros((0, 4)), np.zeros(0), images)
                continue
            views = [
                detect(model, part, world, label=f"labelling with {name} at {scale:g}×", scale=scale)
                for scale in scales
            ]
            fused = fuse(views) if len(views) > 1 else views[0]
            found[name] = replace(fused, images=images[fused.images])
        return found


def write_for_review(train: Dataset, thresholds: Thresholds) -> None:
    """Write the labels as a picture and as COCO JSON, with new ids, since joined datasets repeat theirs."""
    image_ids = np.arange(1, len(train) + 1).astype(bytes)
    numbered = replace(train, image_ids=image_ids, category_ids=tuple(range(1, len(train.classes) + 1)))
    write_coco(numbered, paths.LABELS / "train.json")
    write_preview(train, paths.LABELS / "preview.jpg")
    write_json(paths.LABELS / "thresholds.json", thresholds)
