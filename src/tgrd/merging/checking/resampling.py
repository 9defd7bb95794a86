"""How much of a difference in AP is owed to the choice of images: a paired bootstrap.

    before, after = resampled_ap(truth, old_boxes), resampled_ap(truth, new_boxes)
    low, high = interval(mean_ap(after) - mean_ap(before))

Each draw takes as many images as there are, with replacement. The draws depend only on the number of images,
so two models on one dataset are scored on the same draws, and their results can be subtracted.
"""

from collections.abc import Collection, Mapping

import numpy as np

from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections
from tgrd.evaluation.scoring import Matches, match

DRAWS = 1000
_RECALLS = np.linspace(0, 1, 101)  # at which COCO reads the precision
_MOST_VALUES = 2_000_000  # of one array; draws are scored in groups that keep to it


def resampled_ap(truth: Dataset, found: Detections) -> dict[str, np.ndarray]:
    """Return the [DRAWS] APs of each class that has an object. A draw that has none of them gives NaN."""
    copies = draws(len(truth))
    resampled = {}
    for name, matches in match(truth, found).items():
        groups = np.array_split(copies, min(DRAWS, 1 + DRAWS * len(matches.images) // _MOST_VALUES))
        resampled[name] = np.concatenate([_ap(matches, group) for group in groups])
    return resampled


def draws(images: int) -> np.ndarray:
    """Return [DRAWS, images] how often each draw takes each image."""
    return np.random.default_rng(0).multinomial(images, np.full(images, 1 / images), DRAWS).astype(np.int32)


def mean_ap(resampled: Mapping[str, np.ndarray], classes: Collection[str] | None = None) -> np.ndarray:
    """Return each draw's mean over those of these classes, or of all, that it has an object of."""
    rows = [own for name, own in resampled.items() if classes is None or name in classes]
    return np.ma.masked_invalid(np.reshape(rows, (-1, DRAWS))).mean(0).filled(np.nan)


def interval(resampled: np.ndarray) -> list[float]:
    """Return the range of the middle 95% of the draws. A change is within noise if its range holds 0."""
    return [round(end, 2) + 0.0 for end in np.nanpercentile(resampled, [2.5, 97.5]).tolist()]  # never -0.0


def _ap(matches: Matches, copies: np.ndarray) -> np.ndarray:
    """Return COCO's AP in points for each row of `copies`, as if each image were there that many times."""
    objects = copies @ matches.objects
    weights = copies[:, matches.images]
    detections, total = weights.cumsum(1, dtype=np.int32), np.zeros(len(copies))
    for is_hit, is_ignored in zip(matches.hits, matches.ignored, strict=True):  # at each IoU threshold
        # Recall rises only at a hit, so the other detections matter only as a count.
        hits, ignored = np.flatnonzero(is_hit), np.flatnonzero(is_ignored)
        uncounted = np.pad(weights[:, ignored].cumsum(1), ((0, 0), (1, 0)))[:, np.searchsorted(ignored, hits)]
        true = weights[:, hits].cumsum(1)
        precision = true / np.maximum(detections[:, hits] - uncounted, 1)
        best_from_here = np.maximum.accumulate(precision[:, ::-1], axis=1)[:, ::-1]
        reached = np.searchsorted(_RECALLS, true / np.maximum(objects, 1)[:, None], side="right")
        total += (best_from_here * np.diff(reached, axis=1, prepend=0)).sum(1)
    return np.where(objects > 0, 100 * total / (len(_RECALLS) * len(matches.hits)), np.nan)
