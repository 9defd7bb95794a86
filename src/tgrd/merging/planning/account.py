"""What becomes of every model, class and label that a merge is given.

For each of the three, an account holds the number `given`, and under `fates` how many met each fate:

    {"classes": {"given": 3, "fates": {"from_models": {"count": 2, "names": ["cat", "dog"]}, ...}}, ...}
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from tgrd.common.errors import counted, listed
from tgrd.data.dataset import Dataset
from tgrd.readers.counts import BoxCounts

Account = dict[str, dict[str, Any]]

_NOUNS = {"models": ("model",), "classes": ("class", "classes"), "labels": ("labelled box", "labelled boxes")}
_FATES = {  # what each is called, and whether its names are shown
    "used": ("used", False),
    "gives_nothing": ("left out, as other models give all its classes", True),
    "from_models": ("kept from the models", False),
    "from_labels": ("learned from labels", False),
    "not_chosen": ("left out by --classes", True),
    "no_box": ("left out for having no box and no model", True),
    "of_student": ("left out as known to the student alone", True),
    "trained_on": ("used for training", False),
    "validation": ("used for validation", False),
    "kept_model": ("not trained on, as their model is kept as it is", True),
    "ignored": ("marked as crowd or difficult", False),
    "test_split": ("in a test split, which a merge does not use", False),
    "holdout": ("set aside by partition.holdout", False),
    "repeated": ("on images that another dataset has too", False),
    "faulty": ("dropped as empty, outside the image or repeated, as `tgrd check` lists", False),
}


def of_models(given: Sequence[str], used: Collection[str]) -> dict[str, Any]:
    fates = {name: "used" if name in used else "gives_nothing" for name in given}
    return _ledger(len(given), [(fate, name, 1) for name, fate in fates.items()])


def of_classes(
    sources: Mapping[str, str | None], known: Sequence[str], read: Sequence[BoxCounts], student: Sequence[str]
) -> dict[str, Any]:
    """`sources` are the merged model's classes, and `known` all that the models had before --classes."""
    fates = dict.fromkeys(student, "of_student")
    fates |= {name: "no_box" for counts in read for name in counts.by_class}
    fates |= {name: "not_chosen" for counts in read for name, boxes in counts.by_class.items() if boxes}
    fates |= dict.fromkeys(known, "not_chosen")
    fates |= {name: "from_models" if source else "from_labels" for name, source in sources.items()}
    return _ledger(len(fates), [(fate, name, 1) for name, fate in fates.items()])


def of_labels(
    read: Sequence[BoxCounts],
    splits: Mapping[str, Dataset],
    classes: Collection[str],
    unchanged: Collection[str],
) -> dict[str, Any]:
    """`splits` are train, val and holdout, after the datasets were joined and cut down to `classes`."""
    rows = []
    for split, data in splits.items():
        for (label, is_ignored), count in Counter(zip(data.labels, data.ignore, strict=True)).items():
            name = data.classes[label]
            fate = {"val": "validation", "holdout": "holdout"}.get(split, "trained_on")
            fate = "kept_model" if fate == "trained_on" and name in unchanged else fate
            rows.append(("ignored" if is_ignored else fate, name, count))
    chosen = sum(boxes for counts in read for name, boxes in counts.by_class.items() if name in classes)
    rows.append(("repeated", "", chosen - sum(len(data.boxes) for data in splits.values())))
    for counts in read:
        rows += [
            ("not_chosen", name, boxes) for name, boxes in counts.by_class.items() if name not in classes
        ]
        rows += [("test_split", "", counts.in_unused_splits), ("faulty", "", counts.dropped)]
    ledger = _ledger(sum(counts.given for counts in read), rows)
    return ledger | {"skipped_images": sum(counts.skipped_images for counts in read)}


def unchosen_labels(read: Mapping[str, BoxCounts], classes: Collection[str]) -> list[str]:
    """Return a warning for each dataset, by name, of which --classes leaves out any label."""
    warnings = []
    for dataset, counts in read.items():
        left = {name: boxes for name, boxes in counts.by_class.items() if boxes and name not in classes}
        if left:
            is_all = sum(left.values()) == sum(counts.by_class.values())
            start = "None of the labels of {} is used" if is_all else "Some labels of {} are not used"
            warnings.append(
                f"{start.format(dataset)}, since --classes leaves out "
                f"{listed([f'{name} ({boxes:,})' for name, boxes in left.items()])}. To use the labels of a "
                "class, add it to --classes."
            )
    return warnings


def account_lines(account: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Return a sentence each on the models, the classes and any labels."""
    lines = []
    for kind, ledger in account.items():
        fates = [
            f"{fate['count']:,} {_FATES[key][0]}" + f" ({listed(fate['names'], 5)})" * _FATES[key][1]
            for key, fate in ledger["fates"].items()
        ]
        if fates:
            lines.append(f"Of {counted(ledger['given'], *_NOUNS[kind])} given: {'; '.join(fates)}.")
        if skipped := ledger.get("skipped_images"):
            lines.append(f"--skip-bad left out {counted(skipped, 'faulty image')}, with any labels there.")
    return lines


def _ledger(given: int, rows: Sequence[tuple[str, str, int]]) -> dict[str, Any]:
    """Add up rows of a fate, a name or none, and a count."""
    fates = {}
    for key in _FATES:
        if own := [(name, count) for fate, name, count in rows if fate == key and count]:
            names = list(dict.fromkeys(name for name, _ in own if name))
            fates[key] = {"count": sum(count for _, count in own), "names": names}
    return {"given": given, "fates": fates}
