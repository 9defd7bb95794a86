"""What a merge kept of each class: by AP where there are labels, and else by agreement with its model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections
from tgrd.detectors.base import Teacher
from tgrd.detectors.inference import detect
from tgrd.evaluation.scoring import score
from tgrd.labelling.calibration import MATCH_IOU, rows_of
from tgrd.labelling.contest import UNSURE, groups
from tgrd.labelling.filling import count_boxes, pool
from tgrd.merging.models.joined import SAME_NAME_IOU
from tgrd.merging.planning.plan import Plan
from tgrd.merging.settings import NEW_CLASSES
from tgrd.runtime.processes import World

_LEAST_SCORE, _MOST_BOXES = 0.005, 1000  # so many that one model's boxes do not crowd out another's
ALARM_SCORE = 0.25  # Ultralytics' default confidence


def predict_held_out(
    plan: Plan, models: Mapping[str, Teacher], merged: Teacher, images: Dataset, world: World
) -> tuple[Detections, Detections]:
    """Return the boxes of the models, as their join would give them, and those of the merged model.

    A model that was kept whole is not run on its own, since the merged model has just run its network.
    """

    def predict(model: Teacher, name: str) -> Detections:
        return detect(model, images, world, _LEAST_SCORE, _MOST_BOXES, label=f"checking {name}")

    def only(found: Detections, classes: Sequence[str]) -> Detections:
        return found.take(np.isin(found.classes, classes)[found.labels])

    after = pool([predict(merged, "the merged model")], list(plan.sources))
    changed = {
        name: [label for label in own if label not in plan.unchanged] for name, own in plan.given_by.items()
    }
    found = [only(predict(models[name], name), own) for name, own in changed.items() if own]
    before = pool([only(after, plan.unchanged), *found], after.classes)
    kept = np.array([sum(label in own for own in changed.values()) < 2 for label in after.classes])[
        before.labels
    ]
    for image in np.unique(before.images[~kept]):  # several models give these classes
        rows = rows_of(before, image)
        kept[[group[0] for group in groups(before, rows[~kept[rows]], SAME_NAME_IOU, by_class=True)]] = True
    return before.take(kept), after


def unchecked_classes(plan: Plan) -> dict[str, dict[str, Any]]:
    """Return each class's entry of merge.json, with what is known before any image is looked at."""
    return {
        name: {
            "expert": source or NEW_CLASSES,
            "boxes": plan.boxes[name],
            "before": None,
            "after": None,
            "measure": "unchanged" if name in plan.unchanged else "unchecked",
            "checked_on": 0,
        }
        for name, source in plan.sources.items()
    }


def check_classes(
    plan: Plan, held_out: Dataset, before: Detections, after: Detections, threshold: float
) -> dict[str, dict[str, Any]]:
    """Measure each class by AP, or else by agreement with the boxes `before` that score `threshold`."""
    classes, truth = unchecked_classes(plan), held_out.with_classes(list(plan.sources))
    changed = before.take(~np.isin(before.classes, plan.unchanged)[before.labels])
    references = {"agreement": _as_labels(truth, changed, threshold), "AP": truth}  # the later one wins
    for measure, reference in references.items():
        now = score(reference, after)["per_class"]
        was = score(reference, changed)["per_class"] | {name: now.get(name) for name in plan.unchanged}
        for name, count in zip(reference.classes, count_boxes(reference).tolist(), strict=True):
            if name in now:
                classes[name] |= {
                    "before": round(was[name], 2) if plan.sources[name] else None,
                    "after": round(now[name], 2),
                    "measure": "unchanged" if name in plan.unchanged else measure,
                    "checked_on": count,
                }
    return classes


def false_alarms(merged: Teacher, classes: Sequence[str], photos: Dataset, world: World) -> dict[str, float]:
    """Return each class's confident boxes for every 100 of these photos, which show none of the classes."""
    found = detect(merged, photos, world, ALARM_SCORE, _MOST_BOXES, label="checking for false alarms")
    counts = np.bincount(found.labels, minlength=len(found.classes))
    return {name: round(100 * int(counts[found.classes.index(name)]) / len(photos), 1) for name in classes}


def _as_labels(images: Dataset, found: Detections, threshold: float) -> Dataset:
    """Take the confident boxes as objects.

    Doubtful ones, and those that repeat a better box, count neither way: a faithful student gives them too.
    """
    found = pool([found.take(found.scores >= min(UNSURE, threshold))], images.classes)
    is_sure, is_first = found.scores >= threshold, np.zeros(len(found.scores), dtype=bool)
    for image in np.unique(found.images):
        is_first[[group[0] for group in groups(found, rows_of(found, image), MATCH_IOU, by_class=True)]] = (
            True
        )
    kept = found.take(is_sure | is_first)
    return replace(
        images,
        boxes=kept.boxes,
        labels=kept.labels.astype(np.int32),
        areas=(kept.boxes[:, 2:] - kept.boxes[:, :2]).prod(axis=1),
        ignore=~(is_sure & is_first)[is_sure | is_first],
        scores=kept.scores.astype(np.float32),
        labelled=np.ones_like(images.labelled),
    ).with_owners(kept.images)
