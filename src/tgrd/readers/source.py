"""A user's dataset, in whatever format and layout, as splits of the one dataset type."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tgrd.common.errors import UserError, counted, some
from tgrd.common.text import within_memory
from tgrd.data.dataset import Dataset
from tgrd.data.splitting import hold_out
from tgrd.readers.classes import share_classes
from tgrd.readers.duplicates import warn_of_repeated_images, without_repeats
from tgrd.readers.findings import Findings, Repair
from tgrd.readers.formats import read_drafts
from tgrd.readers.settle import settle


@dataclass(frozen=True, eq=False)
class Source:
    path: Path
    format: str  # a reader's, or images when there are no labels
    splits: dict[str, Dataset]  # those of train, val and test that have images, with the same classes
    repairs: dict[str, Repair]  # by kind
    warnings: list[str]
    skipped: dict[str, str] = field(default_factory=dict)  # what `skip_bad` left out, and why

    @property
    def classes(self) -> tuple[str, ...]:
        return next(iter(self.splits.values())).classes

    def as_json(self) -> dict[str, Any]:
        """Return what `tgrd check --json` prints. `boxes` and `per_class` include the ignored regions."""
        return {
            "format": self.format,
            "classes": list(self.classes),
            "splits": {split: _counts(dataset) for split, dataset in self.splits.items()},
            "repairs": {kind: vars(repair) for kind, repair in self.repairs.items()},
            "warnings": self.warnings,
            "skipped": [{"file": file, "reason": reason} for file, reason in self.skipped.items()],
        }

    def summary(self) -> str:
        """Return the format, each split's counts, the repairs and the warnings, in a few lines."""
        lines = [f"{self.path}: format {self.format}, {counted(len(self.classes), 'class', 'classes')}"]
        used = np.unique(np.concatenate([dataset.labels for dataset in self.splits.values()]))
        if len(used) < len(self.classes):
            lines[0] += f", {len(used):,} in use"
        for split, dataset in self.splits.items():
            counts = _counts(dataset)
            line = f"  {split:<5}  {counted(len(dataset), 'image')}"
            line += f", {counted(counts['boxes'], 'box', 'boxes')}"
            if counts["ignored"]:
                line += f" ({counts['ignored']:,} crowd or difficult)"
            if counts["negatives"] and self.classes:
                line += f", {counted(counts['negatives'], 'image')} with no box"
            lines.append(line)
        lines += [f"repair: {kind}: {r.count:,}, such as {r.example}" for kind, r in self.repairs.items()]
        lines += [f"warning: {warning}" for warning in self.warnings]
        lines += [f"skipped: {file}: {reason}" for file, reason in self.skipped.items()]
        return "\n".join(lines)


def read_source(
    path: Path,
    *,
    images: Path | None = None,
    format: str = "auto",
    aliases: Mapping[str, str] | None = None,
    verify: bool = True,
    skip_bad: bool = False,
) -> Source:
    """Read a folder or a file that describes a dataset, with its splits as published.

    `aliases` renames classes, old name to new; names that the data lacks are passed over.
    Every image is hashed. With `verify`, a missing or truncated image is an error.
    With `skip_bad`, an image whose file or labels are faulty is left out and listed.
    """
    findings = Findings(skip_bad)
    try:
        with within_memory(path):
            format, drafts = read_drafts(path, images, format, findings)
            splits = {split: settle(draft, split, verify, findings) for split, draft in drafts.items()}
    except OSError as error:
        raise UserError(
            f"{error.filename or path} cannot be read: {error.strerror}. Check the path."
        ) from None
    if not any(map(len, splits.values())):
        if findings.skipped:
            reasons = some(list(findings.skipped.values()), 3, "\n  ")
            raise UserError(f"{path}: every image is faulty, so none is left:\n  {reasons}")
        problem = f"{path}: no images were found. Check the path, or give the images folder."
        raise UserError("\n  ".join([problem, *findings.warnings]))
    for split in [split for split, dataset in splits.items() if not len(dataset)]:
        del splits[split]
        findings.warn(f"{drafts[split].origin}: the {split} split has no images.")
    splits = share_classes(splits, aliases or {}, findings)
    splits = {split: without_repeats(dataset, findings) for split, dataset in splits.items()}
    for split, dataset in splits.items():
        if format != "images" and not len(dataset.boxes):
            findings.warn(f"{drafts[split].origin}: the {split} split has no boxes.")
    warn_of_repeated_images(splits, findings)
    if findings.skipped:
        findings.warn(f"Left out as faulty: {len(findings.skipped):,}, such as {some([*findings.skipped])}.")
    return Source(path, format, splits, findings.repairs, findings.warnings, findings.skipped)


def with_validation(source: Source, fraction: float = 0.2, seed: int = 0) -> tuple[Dataset, Dataset]:
    """Train and val for any source.

    Unless it has both, about `fraction` of its first split is held out, with copies and near-duplicates on
    one side. A test split is used only when there is no other.
    """
    if "train" in source.splits and "val" in source.splits:
        return source.splits["train"], source.splits["val"]
    whole = next(iter(source.splits.values()))
    count = min(max(round(fraction * len(whole)), 1), len(whole) - 1)
    held_out = hold_out(whole, count, np.argsort(np.random.default_rng(seed).permutation(len(whole))))
    if not held_out.any():
        raise UserError(f"{source.path} has only one distinct image, so none can be held out. Add images.")
    return whole.take(np.flatnonzero(~held_out)), whole.take(np.flatnonzero(held_out))


def _counts(dataset: Dataset) -> dict[str, Any]:
    per_class = np.bincount(dataset.labels, minlength=len(dataset.classes)).tolist()
    return {
        "images": len(dataset),
        "boxes": len(dataset.boxes),
        "ignored": int(dataset.ignore.sum()),
        "negatives": int((np.diff(dataset.offsets) == 0).sum()),
        "per_class": dict(zip(dataset.classes, per_class, strict=True)),
    }
