"""What a merge kept of each class: by AP where there are labels, and else by agreement with its model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections
from tgrd.detectors.base import Teacher
from tgrd.detectors.inference import detect
from tgrd.evaluation.scoring import score
from tgrd.labelling.contest import UNSURE
from tgrd.labelling.filling import add_boxes, count_boxes, pool, unrepeated
from tgrd.merging.checking.resampling import interval, mean_ap, resampled_ap
from tgrd.merging.models.joined import SAME_NAME_IOU
from tgrd.merging.planning.plan import Plan
from tgrd.merging.settings import NEW_CLASSES
from tgrd.runtime.processes import World

LEAST_SCORE, MOST_BOXES = 0.005, 1000  # so many that one model's boxes do not crowd out another's
FEW_BOXES = 10  # with fewer, resampling has too little to draw from, and its interval is too narrow
ALARM_SCORE = 0.25  # Ultralytics' default confidence


@dataclass(frozen=True, eq=False)
class Validation:
    """The validation images, and what the models and the merged model find in them."""

    images: Dataset
    before: Detections  # as the models' join would give them
    after: Detections


@dataclass(frozen=True)
class Checked:
    classes: dict[str, dict[str, Any]]  # as in merge.json
    interval: list[float] | None = None  # of the mean change in AP, over the changed classes that have labels


def predict_validation(
    plan: Plan, models: Mapping[str, Teacher], merged: Teacher, images: Dataset, world: World
) -> Validation:
    """Run the merged model, and each model for those of its classes that will be measured.

    An unchanged class with no labels is not measured. On the page it has the merged model's boxes.
    """

    def predict(model: Teacher, name: str) -> Detections:
        return detect(model, images, world, LEAST_SCORE, MOST_BOXES, label=f"checking {name}")

    after = pool([predict(merged, "the merged model")], list(plan.sources))
    unmeasured = [name for name in plan.unchanged if name not in _with_objects(images)]
    measured = {
        model: [name for name in own if name not in unmeasured] for model, own in plan.given_by.items()
    }
    found = [_only(predict(models[model], model), own) for model, own in measured.items() if own]
    before = pool([_only(after, unmeasured), *found], after.classes)
    kept = ~np.isin(before.classes, list(plan.united.difference(unmeasured)))[before.labels]
    kept[~kept] = unrepeated(before.take(~kept), SAME_NAME_IOU)
    return Validation(images, before.take(kept), after)


def unchecked_classes(plan: Plan) -> dict[str, dict[str, Any]]:
    """Return each class's entry of merge.json, with what is known before any image is looked at."""
    from_labels = {name for lesson in plan.lessons if not lesson.donor for name in lesson.classes}
    return {
        name: {
            "expert": source or NEW_CLASSES,
            "boxes": plan.boxes[name],
            "before": None,
            "after": None,
            "interval": None,
            "measure": "unchanged" if name in plan.unchanged else "unchecked",
            "checked_on": 0,
            "improved": bool(source) and name in from_labels,
        }
        for name, source in plan.sources.items()
    }


def check_classes(plan: Plan, validation: Validation, threshold: float) -> Checked:
    """Measure each class by AP, or else by agreement with its model's boxes that score `threshold`."""
    classes, truth = unchecked_classes(plan), validation.images.with_classes(list(plan.sources))
    before, after, labelled = validation.before, validation.after, _with_objects(truth)
    others = [name for name in plan.sources if name not in labelled and name not in plan.unchanged]
    changes = {}
    for measure, reference in (
        ("agreement", _as_labels(truth, _only(before, others), threshold)),
        ("AP", truth),
    ):
        was, now = (score(reference, found)["per_class"] for found in (before, after))
        draws_before, draws_after = (resampled_ap(reference, found) for found in (before, after))
        for name, count in zip(reference.classes, count_boxes(reference).tolist(), strict=True):
            if name in now:
                changes[name] = draws_after[name] - draws_before[name]  # a new class has 0 before
                classes[name] |= {
                    "before": round(was[name], 2) if plan.sources[name] else None,
                    "after": round(now[name], 2),
                    "interval": interval(changes[name]),
                    "measure": "unchanged" if name in plan.unchanged else measure,
                    "checked_on": count,
                }
    known = [name for name in changes if classes[name]["measure"] == "AP" and plan.sources[name]]
    return Checked(classes, interval(mean_ap(changes, known)) if known else None)


def _with_objects(images: Dataset) -> set[str]:
    return {images.classes[label] for label in np.flatnonzero(count_boxes(images))}


def _only(found: Detections, classes: Sequence[str]) -> Detections:
    return found.take(np.isin(found.classes, classes)[found.labels])


def false_alarms(merged: Teacher, classes: Sequence[str], photos: Dataset, world: World) -> dict[str, float]:
    """Return each class's confident boxes for every 100 of these photos, which show none of the classes."""
    found = detect(merged, photos, world, ALARM_SCORE, MOST_BOXES, label="checking for false alarms")
    counts = np.bincount(found.labels, minlength=len(found.classes))
    return {name: round(100 * int(counts[found.classes.index(name)]) / len(photos), 1) for name in classes}


def _as_labels(images: Dataset, found: Detections, threshold: float) -> Dataset:
    """Take the confident boxes as objects.

    Doubtful ones, and those that repeat a better box, count neither way: a faithful student gives them too.
    """
    found = pool([found.take(found.scores >= min(UNSURE, threshold))], images.classes)
    is_sure, is_first = found.scores >= threshold, unrepeated(found)
    is_kept, blank = is_sure | is_first, images.keep_boxes(np.zeros_like(images.ignore))
    return add_boxes(blank, found.take(is_kept), ignore=~(is_sure & is_first)[is_kept])
