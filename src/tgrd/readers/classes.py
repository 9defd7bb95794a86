"""One list of class names for all splits."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from tgrd.data.dataset import Dataset
from tgrd.readers.coco.annotations import id_key, id_order
from tgrd.readers.findings import Findings


def near_duplicates(names: Iterable[str]) -> list[list[str]]:
    """Groups of names that differ only in capitals, accents, separators or a plural s."""
    groups: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        letters = unicodedata.normalize("NFKD", name.casefold())
        key = re.sub(r"[\u0300-\u036f]|(?<!\d)[\s_-]+(?=.)|[\s_-]+(?=\D)", "", letters)
        groups.setdefault(key.removesuffix("s") if len(key) > 3 else key, []).append(name)
    return [group for group in groups.values() if len(group) > 1]


def share_classes(
    splits: dict[str, Dataset], aliases: Mapping[str, str], findings: Findings
) -> dict[str, Dataset]:
    """Rename, then match by name. Each split keeps its own category ids, for output."""
    aliases = {tidy(old): tidy(new) for old, new in aliases.items()}
    renamed = {split: _renamed(dataset, split, aliases, findings) for split, dataset in splits.items()}
    ids: dict[str, int | str] = {}
    for split, dataset in splits.items():
        for name, id in _first_ids(renamed[split], dataset).items():
            if id_key(ids.setdefault(name, id)) != id_key(id):
                findings.repair("class numbered differently matched by name", f"{name!r} in {split}")
    one_numbering = len({id_key(id) for id in ids.values()}) == len(ids)
    classes = sorted(ids, key=lambda name: id_order(ids[name])) if one_numbering else list(ids)
    for group in near_duplicates(classes):
        findings.warn(
            f"The classes {' and '.join(map(repr, group))} are kept apart. If they are one, add an alias."
        )
    labels = {name: label for label, name in enumerate(classes)}
    return {
        split: replace(
            dataset,
            classes=tuple(classes),
            category_ids=_category_ids(classes, _first_ids(renamed[split], dataset), ids),
            labels=np.array([labels[name] for name in renamed[split]], dtype=np.int32)[dataset.labels],
            labelled=np.ones((len(dataset), len(classes)), dtype=bool),
        )
        for split, dataset in splits.items()
    }


def tidy(name: str) -> str:
    """Return a class name with plain spaces, composed accents and no invisible character."""
    return " ".join(unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", name)).split())


def _renamed(dataset: Dataset, split: str, aliases: Mapping[str, str], findings: Findings) -> list[str]:
    names, seen = [], set()
    for written in dataset.classes:
        name = tidy(written)
        if name != written:
            findings.repair("class name tidied", f"{written!r} in {split}")
        if name in seen:
            findings.repair("classes with one name joined", f"{name!r} in {split}")
        seen.add(name)
        if aliases.get(name, name) != name:
            findings.repair("class renamed by an alias", f"{name!r} to {aliases[name]!r} in {split}")
        names.append(aliases.get(name, name))
    return names


def _first_ids(names: list[str], dataset: Dataset) -> dict[str, int | str]:
    ids: dict[str, int | str] = {}
    for name, id in zip(names, dataset.category_ids, strict=True):
        ids.setdefault(name, id)
    return ids


def _category_ids(
    classes: list[str], own: dict[str, int | str], elsewhere: dict[str, int | str]
) -> tuple[int | str, ...]:
    """A class that the split does not list gets its id from another split if that is free, or a new one."""
    taken = {id_key(id) for id in own.values()}
    used = taken | {id_key(id) for id in elsewhere.values()}
    fresh = (id for id in range(1, len(used) + len(classes) + 1) if str(id) not in used)
    for name in classes:
        if name not in own:
            own[name] = next(fresh) if id_key(elsewhere[name]) in taken else elsewhere[name]
            taken.add(id_key(own[name]))
    return tuple(own[name] for name in classes)
