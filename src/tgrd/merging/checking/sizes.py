"""What it costs models of unequal input sizes that merged.pt runs them all at one size."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from tgrd.common.errors import counted, listed
from tgrd.common.progress import progress
from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections
from tgrd.data.images import open_rgb
from tgrd.detectors.base import Teacher
from tgrd.evaluation.scoring import score
from tgrd.labelling.filling import count_boxes
from tgrd.merging.checking.classes import LEAST_SCORE, MOST_BOXES, Validation
from tgrd.merging.checking.stock import load_stock, seen_by_stock
from tgrd.merging.models.joined import parts_of
from tgrd.merging.settings import IMAGES_AT_EACH_SIZE, NEW_CLASSES


def check_sizes(
    file: Path, merged: Teacher, sources: Mapping[str, str | None], validation: Validation | None
) -> list[dict[str, Any]]:
    """Return `stock.sizes` of merge.json: each model's own size, or nothing if all have the same.

    A model with labels also gets its `AP` in merged.safetensors, and its `AP_at` each size in `file`.
    """
    groups: dict[tuple[str, int], list[str]] = {}
    for part, names in parts_of(merged):
        for name in filter(None, names):
            groups.setdefault((sources[name] or NEW_CLASSES, max(part.spec.image_size)), []).append(name)
    sizes = list(dict.fromkeys(size for _, size in groups))
    if len(sizes) < 2:
        return []
    entries: list[dict[str, Any]] = [
        {"model": model, "image_size": own, "boxes": 0, "AP": None, "AP_at": {}} for model, own in groups
    ]
    if validation is None:
        return entries
    chosen = [_labelled_images(validation.images, classes) for classes in groups.values()]
    every = np.unique(np.concatenate(chosen))
    found = {size: _found_by_stock(file, validation.images, every, size) for size in sizes if len(every)}
    for entry, classes, images in zip(entries, groups.values(), chosen, strict=True):
        if len(images):
            truth = validation.images.with_classes(list(dict.fromkeys(classes)))
            entry["boxes"] = int(count_boxes(truth.take(images)).sum())
            entry["AP"] = _mean_ap(truth, images, validation.after)
            entry["AP_at"] = {str(size): _mean_ap(truth, images, found[size]) for size in sizes}
    return entries


def size_findings(stock: Mapping[str, Any]) -> list[str]:
    """Say at what size merged.pt runs, and what that does to each model's AP."""
    if not (entries := stock.get("sizes")):
        return []
    made = ", ".join(f"{entry['model']} for {entry['image_size']} px" for entry in entries)
    other = next(entry["image_size"] for entry in entries if entry["image_size"] != stock["image_size"])
    lines = [
        f"merged.pt runs every model at {stock['image_size']} px, but they were made for UNEQUAL SIZES: "
        f"{made}. With imgsz={other}, Ultralytics runs them all at {other} px. No size is right for all."
    ]
    for entry in entries:
        if entry["AP"] is not None:
            in_file = " and ".join(f"{ap:.1f} at {size} px" for size, ap in entry["AP_at"].items())
            lines.append(
                f"On {counted(entry['boxes'], 'labelled box', 'labelled boxes')} of the validation images, "
                f"{entry['model']} has {entry['AP']:.1f} AP at its own size. In merged.pt it has {in_file}."
            )
    if unmeasured := [entry["model"] for entry in entries if entry["AP"] is None]:
        lines.append(
            f"To measure what each size does to the AP of {listed(unmeasured)}, give --data with labels."
        )
    return lines


def _labelled_images(images: Dataset, classes: Sequence[str]) -> np.ndarray:
    """Return the indices of some images, evenly spread, that hold a labelled object of these classes."""
    indices = np.flatnonzero(images.has_instance(classes))
    return indices[
        np.linspace(0, len(indices) - 1, min(len(indices), IMAGES_AT_EACH_SIZE)).round().astype(int)
    ]


def _found_by_stock(file: Path, data: Dataset, images: np.ndarray, size: int) -> Detections:
    stock = load_stock(file)
    options = {"conf": LEAST_SCORE, "max_det": MOST_BOXES}
    rows = [
        (image, seen)
        for image in progress(images, f"checking {file.name} at {size} px")
        for seen in seen_by_stock(stock, open_rgb(data.path(image)), boxes_only=True, imgsz=size, **options)
    ]
    classes = tuple(stock.names.values())
    return Detections(
        classes,
        np.array([image for image, _ in rows], np.int64),
        np.array([seen.box for _, seen in rows], np.float64).reshape(-1, 4),
        np.array([seen.score for _, seen in rows], np.float64),
        np.array([classes.index(seen.name) for _, seen in rows], np.int64),
    )


def _mean_ap(truth: Dataset, images: np.ndarray, found: Detections) -> float:
    """Return the mean AP over the classes of `truth`, on these images alone."""
    labelled = truth.labelled & np.isin(np.arange(len(truth)), images)[:, None]
    return round(fmean(score(replace(truth, labelled=labelled), found)["per_class"].values()), 2)
