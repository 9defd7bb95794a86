"""Networks side by side, as one model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import accumulate
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor, nn
from torchvision.ops import batched_nms

from tgrd.detectors.base import Picture, Prediction, Spec, Teacher
from tgrd.detectors.extras import Task
from tgrd.detectors.families import build_teacher

SAME_NAME_IOU = 0.7  # between boxes of two classes that were given one name
DROPPED = -1
_BEFORE_DROPPING = 1000  # detections asked of a network that has classes to drop or to unite

# A network, and what each of its classes is called. None stands for a class that is dropped.
Named = tuple[Teacher, Sequence[str | None]]


class Joined(Teacher):
    """Each part keeps its own input size. `tables[part][label]` is that class's number here, or DROPPED."""

    def __init__(self, spec: Spec, parts: Sequence[Teacher] | None = None) -> None:
        super().__init__(spec)
        inner = spec.inner or {}
        self.tables: list[list[int]] = inner["tables"]
        self.networks = nn.ModuleList(parts or [build_teacher(Spec(**part)) for part in inner["parts"]])
        self.is_reentrant = all(part.is_reentrant for part in self.parts)

    @staticmethod
    def of(models: Sequence[Teacher], classes: Sequence[str]) -> Joined:
        """Join these classes of the models, and drop their others. The networks are not copied."""
        return Joined.of_named([named for model in models for named in parts_of(model)], classes)

    @staticmethod
    def of_named(named: Sequence[Named], classes: Sequence[str]) -> Joined:
        """Join networks whose classes have been named. One that gives no class is left out."""
        position: dict[str | None, int] = {name: index for index, name in enumerate(classes)}
        named = [(part, names) for part, names in named if position.keys() & names]
        parts = [part for part, _ in named]
        spec = Spec(
            family="joined",
            classes=tuple(classes),
            architecture=parts[0].spec.architecture,
            image_size=parts[0].spec.image_size,
            inner={
                "parts": [part.spec.model_dump(mode="json") for part in parts],
                "tables": [[position.get(name, DROPPED) for name in names] for _, names in named],
            },
        )
        return Joined(spec, parts).eval()

    @property
    def parts(self) -> list[Teacher]:
        return list(self.networks)  # type: ignore[arg-type]

    @property
    def tasks(self) -> tuple[Task, ...]:
        """A class that several networks give has the task of the first that gives more than boxes."""
        tasks: list[Task] = ["detect"] * len(self.classes)
        for part, table in zip(self.parts, self.tables, strict=True):
            for index, task in zip(table, part.tasks, strict=True):
                if index != DROPPED and tasks[index] == "detect":
                    tasks[index] = task
        return tuple(tasks)

    def set_image_size(self, image_size: tuple[int, int]) -> None:
        for part in self.parts:
            part.set_image_size(image_size)
        self.spec = Joined.of_named(parts_of(self), self.classes).spec

    def rename(self, mapping: Mapping[str, str]) -> None:
        """Classes that get one name become one class."""
        named = [
            (part, [name and mapping.get(name, name) for name in names]) for part, names in parts_of(self)
        ]
        classes = dict.fromkeys(mapping.get(name, name) for name in self.classes)
        renamed = Joined.of_named(named, list(classes))
        self.spec, self.tables = renamed.spec, renamed.tables

    def open_image(self, path: Path, size: tuple[int, int], scale: float = 1.0) -> Image.Image:
        first, *others = self.parts
        return super().open_image(path, size, scale) if others else first.open_image(path, size, scale)

    def expect(self, paths: Sequence[Path]) -> None:
        for part in self.parts:
            part.expect(paths)

    def find(
        self,
        pictures: Sequence[Picture],
        score_threshold: float = 0.05,
        max_detections: int = 100,
        scale: float = 1.0,
    ) -> list[Prediction]:
        found = [
            part.find(pictures, score_threshold, asked_of(table, max_detections), scale)
            for part, table in zip(self.parts, self.tables, strict=True)
        ]
        return [unite(parts, self.tables, max_detections) for parts in zip(*found, strict=True)]


def parts_of(model: Teacher) -> list[Named]:
    """Return a joined model's networks, or any other model as its only one."""
    if not isinstance(model, Joined):
        return [(model, model.classes)]
    return [
        (part, [None if index == DROPPED else model.classes[index] for index in table])
        for part, table in zip(model.parts, model.tables, strict=True)
    ]


def asked_of(table: Sequence[int], max_detections: int) -> int:
    """Return how many detections to ask of a part, so that those it loses take no other's place."""
    loses_none = DROPPED not in table and len(set(table)) == len(table)
    return max_detections if loses_none else max(max_detections, _BEFORE_DROPPING)


def unite(found: Sequence[Prediction], tables: Sequence[Sequence[int]], max_detections: int) -> Prediction:
    """Return the parts' detections in one image, renumbered and best first."""
    every, best = pooled(found, tables)
    return every.take(best[:max_detections])


def pooled(found: Sequence[Prediction], tables: Sequence[Sequence[int]]) -> tuple[Prediction, Tensor]:
    """Return all the parts' detections, renumbered, and the rows that stay, best first. It can be traced."""
    boxes, scores = torch.cat([part.boxes for part in found]), torch.cat([part.scores for part in found])
    labels = torch.cat([torch.tensor(table)[part.labels] for part, table in zip(found, tables, strict=True)])
    uses = Counter(index for table in tables for index in table if index != DROPPED)
    namesakes = torch.tensor([uses[index] for table in tables for index in table])
    starts = accumulate(map(len, tables), initial=0)
    rows = torch.cat([part.labels + start for part, start in zip(found, starts, strict=False)])
    namesakes = namesakes[rows]
    kept, rivals = (namesakes == 1).nonzero()[:, 0], (namesakes > 1).nonzero()[:, 0]
    if max(uses.values()) > 1:
        left = batched_nms(boxes[rivals].float(), scores[rivals].float(), labels[rivals], SAME_NAME_IOU)
        kept = torch.cat([kept, rivals[left]])
    extras = None
    if any(part.extras is not None for part in found):
        extras = tuple(extra for part in found for extra in part.extras or [None] * len(part.scores))
    return Prediction(boxes, scores, labels, extras), kept[scores[kept].argsort(descending=True)]
