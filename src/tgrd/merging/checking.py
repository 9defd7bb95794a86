"""What a merge kept of each class: by AP where there are labels, and else by agreement with its expert."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections
from tgrd.evaluation.scoring import score
from tgrd.labelling.contest import UNSURE
from tgrd.labelling.filling import count_boxes, fill_plainly, pool
from tgrd.merging.planning import Plan
from tgrd.merging.settings import NEW_CLASSES


def owners_boxes(found: Mapping[str, Detections], owners: Mapping[str, str]) -> Detections:
    """The experts' detections as one model's, each class from its own expert."""
    own = []
    for expert, one in found.items():
        is_own = np.array([owners[name] == expert for name in one.classes])
        own.append(one.take(is_own[one.labels]))
    return pool(own, list(owners))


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
    """Sure boxes are objects. Doubtful ones count neither way, as a faithful student repeats them."""
    bare = replace(images.keep_boxes(np.zeros_like(images.ignore)), labelled=np.zeros_like(images.labelled))
    labelled = fill_plainly(bare, found, min(UNSURE, threshold))
    return replace(labelled, ignore=labelled.scores < threshold)
