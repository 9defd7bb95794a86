"""Dividing one dataset's classes and images among a society."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tgrd.common.errors import UserError, did_you_mean
from tgrd.config.society import Classes, Expert, Partition
from tgrd.data.dataset import Dataset
from tgrd.data.society import Holdings, Society
from tgrd.data.splitting import hold_out


@dataclass(frozen=True, eq=False)
class Division:
    society: Society
    holdings: Holdings
    train: Dataset  # what carriers and reciprocal detectors may learn from
    holdout: Dataset
    initial: Dataset  # D_0, labelled for the shared classes
    experts: dict[str, Dataset]  # D_i, labelled for the expert's classes


def divide(data: Dataset, settings: Partition, experts: Mapping[str, Expert]) -> Division:
    society = assign_classes(data.classes, settings.shared, experts)
    data = data.with_classes(society.classes)
    random = np.random.default_rng(settings.seed)
    is_held = hold_out(data, round(settings.holdout * len(data)), random.permutation(len(data)))
    holdout, train = data.take(np.flatnonzero(is_held)), data.take(np.flatnonzero(~is_held))

    order = random.permutation(len(train))
    calibration = np.flatnonzero(hold_out(train, round(settings.calibration * len(train)), order))
    shard = np.empty(len(train), dtype=np.int64)
    shard[order] = np.arange(len(train)) % len(experts)

    held_by, own_data, own_labels = {}, {}, np.zeros_like(train.labelled)
    for number, (name, classes) in enumerate(society.experts.items()):
        columns = np.isin(train.classes, classes)
        holds = train.labelled[:, columns].all(axis=1)
        if experts[name].finetune and not holds.any():  # each dataset brings some of its classes
            holds = train.labelled[:, columns].any(axis=1)
        if settings.images != "all":
            holds &= shard == number if settings.images == "shards" else train.has_instance(classes)
        held_by[name] = np.flatnonzero(holds)
        own_labels[np.ix_(holds, columns)] |= train.labelled[np.ix_(holds, columns)]
        own_data[name] = train.take(np.setdiff1d(held_by[name], calibration)).with_classes(classes)
        is_trained = experts[name].family != "import" or experts[name].finetune
        if is_trained and not own_data[name].has_instance(classes).any():
            raise UserError(
                f"experts.{name} has nothing to learn from: no training image is labelled for all of its "
                "classes and holds one of them. Check its `classes`, or import a trained detector."
            )

    # An image with gaps in its labels may hold anything, so every carrier gets it.
    for_carriers = train.has_instance(society.shared) | ~train.labelled.all(axis=1)
    if settings.images != "with_class":
        for_carriers[:] = True
    holdings = Holdings(np.flatnonzero(for_carriers), calibration, held_by)
    initial = train.take(holdings.initial if society.shared else np.arange(len(train)))
    if settings.labels != "given":
        train = hide_labels(train, own_labels if settings.labels == "own" else np.zeros_like(own_labels))
    return Division(society, holdings, train, holdout, initial.with_classes(society.shared), own_data)


def hide_labels(data: Dataset, labelled: np.ndarray) -> Dataset:
    """Return the data as if each image had been labelled only for its row of a [N, C] mask."""
    return replace(data.keep_boxes(labelled[data.owners(), data.labels]), labelled=labelled)


def assign_classes(available: Sequence[str], shared: Classes, experts: Mapping[str, Expert]) -> Society:
    """A count takes the next classes in the data's order that nobody has taken or named."""
    wishes = {"partition.shared": shared} | {
        f"experts.{name}.classes": expert.classes for name, expert in experts.items()
    }
    # An imported expert may know classes that no dataset labels.
    imported = [expert.classes for expert in experts.values() if expert.family == "import"]
    known = {*available, *(name for names in imported if isinstance(names, tuple) for name in names)}
    named = {name for wish in wishes.values() if isinstance(wish, tuple) for name in wish}
    free = [name for name in available if name not in named]
    given = []
    for key, wish in wishes.items():
        if isinstance(wish, int):
            if wish > len(free):
                raise UserError(
                    f"{key} asks for {wish} classes, but only {len(free)} of the data's {len(available)} are "
                    "left. Lower partition.shared or the experts' `classes`."
                )
            free, wish = free[wish:], tuple(free[:wish])
        for name in wish:
            if name not in known:
                raise UserError(f"{key}: the data has no class {name!r}.{did_you_mean(name, available)}")
        given.append(list(dict.fromkeys(wish)))
    common, *specific = given
    supports = {name: list(dict.fromkeys(common + own)) for name, own in zip(experts, specific, strict=True)}
    for name, support in supports.items():
        if not support:
            raise UserError(f"experts.{name} has no classes. Set its `classes`, or partition.shared.")
    return Society(list(dict.fromkeys(name for names in given for name in names)), common, supports)
