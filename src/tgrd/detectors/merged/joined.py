"""Networks side by side, as one model."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import nn
from torchvision.ops import batched_nms

from tgrd.detectors.base import Picture, Prediction, Spec, Teacher
from tgrd.detectors.families import build_teacher

SAME_NAME_IOU = 0.7  # between boxes of two of a network's classes that were given one name
DROPPED = -1
_BEFORE_DROPPING = 1000  # detections asked of a network that has classes to drop or to unite


class Joined(Teacher):
    """Each class comes from the first part that has its name. Each part keeps its own input size.

    A part's classes that the spec leaves out are dropped, and several may share a name.
    """

    def __init__(self, spec: Spec, parts: Sequence[Teacher] | None = None) -> None:
        super().__init__(spec)
        if parts is None:
            parts = [build_teacher(Spec.model_validate(part)) for part in (spec.inner or {})["parts"]]
        self._parts = nn.ModuleList(parts)

    @staticmethod
    def of(models: Sequence[Teacher], classes: Sequence[str]) -> Joined:
        """The models themselves become its parts, uncopied."""
        spec = models[0].spec
        joined = Joined(
            Spec(
                family="joined",
                classes=tuple(classes),
                architecture=spec.architecture,
                image_size=spec.image_size,
            ),
            models,
        )
        joined._record_parts()
        return joined

    @property
    def parts(self) -> list[Teacher]:
        return list(self._parts)  # type: ignore[arg-type]

    def _record_parts(self) -> None:
        inner = {"parts": [part.spec.model_dump(mode="json") for part in self.parts]}
        self.spec = self.spec.model_copy(update={"inner": inner})

    def set_image_size(self, image_size: tuple[int, int]) -> None:
        super().set_image_size(image_size)
        for part in self.parts:
            part.set_image_size(image_size)
        self._record_parts()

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
        tables = renumbering([part.classes for part in self.parts], self.classes)
        found = [
            part.find(pictures, score_threshold, asked_of(table, max_detections), scale)
            for part, table in zip(self.parts, tables, strict=True)
        ]
        return [unite(ones, tables, max_detections) for ones in zip(*found, strict=True)]


def renumbering(parts: Sequence[Sequence[str]], classes: Sequence[str]) -> list[list[int]]:
    """For each part, where each of its classes stands in `classes`, or DROPPED."""
    free = {name: index for index, name in enumerate(classes)}
    tables = []
    for names in parts:
        tables.append([free.get(name, DROPPED) for name in names])
        free = {name: index for name, index in free.items() if name not in names}
    return tables


def asked_of(table: Sequence[int], max_detections: int) -> int:
    """How many detections to ask of a part, so that those it loses take no other's place."""
    loses_none = DROPPED not in table and len(set(table)) == len(table)
    return max_detections if loses_none else max(max_detections, _BEFORE_DROPPING)


def unite(found: Sequence[Prediction], tables: Sequence[Sequence[int]], max_detections: int) -> Prediction:
    """The parts' detections in one image, renumbered and best first. It can be traced."""
    columns = []
    for one, table in zip(found, tables, strict=True):
        labels = torch.tensor(table, device=one.labels.device)[one.labels]
        kept = (labels != DROPPED).nonzero()[:, 0]
        used = [index for index in table if index != DROPPED]
        if len(set(used)) < len(used):
            kept = kept[batched_nms(one.boxes[kept].float(), one.scores[kept], labels[kept], SAME_NAME_IOU)]
        columns.append((one.boxes[kept], one.scores[kept], labels[kept]))
    boxes, scores, labels = (torch.cat(column) for column in zip(*columns, strict=True))
    best = scores.argsort(descending=True)[:max_detections]
    return Prediction(boxes[best], scores[best], labels[best])
