"""What a merge kept of each class: by AP where there are labels, and else by agreement with its expert."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections
from tgrd.evaluation.scoring import score
from tgrd.labelling.calibration import MATCH_IOU, rows_of
from tgrd.labelling.contest import UNSURE, groups
from tgrd.labelling.filling import count_boxes, pool
from tgrd.merging.models.joined import SAME_NAME_IOU
from tgrd.merging.planning import Plan
from tgrd.merging.settings import NEW_CLASSES


def experts_boxes(found: Mapping[str, Detections], plan: Plan) -> Detections:
    """The experts' detections as their join would give them."""
    own = [one.take(np.isin(one.classes, plan.given_by[name])[one.labels]) for name, one in found.items()]
    pooled = pool(own, list(plan.experts))
    givers = np.array([sum(name in given for given in plan.given_by.values()) for name in pooled.classes])
    kept = givers[pooled.labels] == 1
    for image in np.unique(pooled.images[~kept]):
        rows = rows_of(pooled, image)
        kept[[group[0] for group in groups(pooled, rows[~kept[rows]], SAME_NAME_IOU, by_class=True)]] = True
    return pooled.take(kept)


def without_images(plan: Plan) -> dict[str, dict[str, Any]]:
    """What is known of each class before any image is looked at."""
    return {
        name: {
            "expert": expert,
            "boxes": plan.boxes[name],
            "before": None,
            "after": None,
            "measure": "unchanged" if name in plan.unchanged else "unchecked",
            "checked_on": 0,
        }
        for name, expert in plan.experts.items()
    }


def check_classes(
    plan: Plan, held_out: Dataset, before: Detections, after: Detections, threshold: float
) -> dict[str, dict[str, Any]]:
    """`before` holds the experts' detections. Those that score `threshold` are what agreement is with."""
    classes, truth = without_images(plan), held_out.with_classes(list(plan.experts))
    references = {"agreement": _as_labels(truth, before, threshold), "AP": truth}  # the later one wins
    for measure, reference in references.items():
        was, now = (score(reference, found)["per_class"] for found in (before, after))
        for name, count in zip(reference.classes, count_boxes(reference).tolist(), strict=True):
            entry, is_unchanged = classes[name], name in plan.unchanged
            if name not in now or (is_unchanged and measure == "agreement"):
                continue
            entry |= {
                "before": None if entry["expert"] == NEW_CLASSES else round(was[name], 2),
                "after": round(now[name], 2),
                "measure": "unchanged" if is_unchanged else measure,
                "checked_on": count,
            }
    return classes


def _as_labels(images: Dataset, found: Detections, threshold: float) -> Dataset:
    """Sure boxes are objects. Doubtful ones, and sure ones that repeat a better box, count neither way, as a
    faithful student gives them too."""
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
