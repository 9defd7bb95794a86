"""Which classes never share a box. A cat is no dog, but a car is a vehicle, and a vest covers its wearer."""

import numpy as np

from tgrd.common.errors import UserError, did_you_mean
from tgrd.config.method import Label
from tgrd.data.dataset import Dataset
from tgrd.data.detections import overlaps
from tgrd.labelling.calibration import MATCH_IOU

_MOST_SHARED = 0.02  # of the rarer class's boxes, since labels have slips and objects stand behind each other


def exclusive_pairs(data: Dataset, settings: Label) -> np.ndarray:
    """Return [C, C] bool: the pairs that the user declares, and those that the true labels show."""
    count = len(data.classes)
    if settings.exclusive == "all":
        return ~np.eye(count, dtype=bool)
    pairs = _never_together(data.keep_boxes(~data.ignore), settings.least_boxes)
    for group in settings.exclusive:
        for name in group:
            if name not in data.classes:
                hint = did_you_mean(name, data.classes)
                raise UserError(f"label.exclusive: there is no class {name!r}.{hint}")
        members = np.isin(data.classes, group)
        pairs |= members[:, None] & members
    return pairs & ~np.eye(count, dtype=bool)


def _never_together(data: Dataset, least: int) -> np.ndarray:
    """Images that are labelled for both classes hold enough boxes of each, and hardly one of both."""
    seen, shared = np.zeros((2, len(data.classes), len(data.classes)), dtype=np.int64)
    for image in range(len(data)):
        boxes, labels = data.boxes[data.span(image)], data.labels[data.span(image)]
        np.add.at(seen, labels, data.labelled[image])
        first, second = np.nonzero(overlaps(boxes, boxes) >= MATCH_IOU)
        np.add.at(shared, (labels[first], labels[second]), 1)
    rarer = np.minimum(seen, seen.T)
    return (rarer >= least) & (shared <= _MOST_SHARED * rarer)
