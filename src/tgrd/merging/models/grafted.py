"""One whole network, with branches that read its maps: the upper layers of other networks."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any, cast

import torch
from PIL import Image
from torch import nn

from tgrd.config.section import Section
from tgrd.detectors.base import Detector, Features, Picture, Prediction, Spec, Teacher
from tgrd.detectors.extras import Task
from tgrd.detectors.families import build
from tgrd.merging.models.cuts import Maps, layers_of
from tgrd.merging.models.joined import Named, parts_of, unite


class Link(Section):
    """How one of the trunk's maps stands in for one that was below the cut."""

    into: int
    tap: int
    channels: tuple[int, int] | None = None  # of a 1×1 adaptor; None: the two maps are the same
    coarser: float = 1  # the wanted stride over the tap's

    def adaptor(self) -> nn.Sequential:
        layers: list[nn.Module] = [nn.Conv2d(*self.channels, 1)] if self.channels else []
        if self.coarser > 1:
            layers.append(nn.AvgPool2d(round(self.coarser), ceil_mode=True))
        elif self.coarser < 1:
            layers.append(nn.Upsample(scale_factor=1 / self.coarser))
        return nn.Sequential(*layers)


class Branch(nn.Module):
    """The upper part of a detector, which reads another network's maps. It drops the layers below the cut."""

    def __init__(self, detector: Detector, cut: int, links: Sequence[Link]) -> None:
        super().__init__()
        layers_of(detector).drop_below(cut)
        self.detector, self.cut, self.links = detector, cut, tuple(links)
        self.adaptors = nn.ModuleList(link.adaptor() for link in links)

    def forward(self, maps: Maps) -> Features:
        adapted = {
            link.into: adaptor(maps[link.tap])
            for link, adaptor in zip(self.links, self.adaptors, strict=True)
        }
        return layers_of(self.detector).features_above(self.cut, adapted)

    def settings(self) -> dict[str, Any]:
        links = [link.model_dump(mode="json") for link in self.links]
        return {"spec": self.detector.spec.model_dump(mode="json"), "cut": self.cut, "links": links}


class Grafted(Teacher):
    """A trunk and its branches, with their classes in that order. The `Joined` that holds it names them."""

    def __init__(self, spec: Spec, trunk: Detector | None = None, branches: Sequence[Branch] = ()) -> None:
        super().__init__(spec)
        inner = spec.inner or {}
        if trunk is None:
            trunk = build(Spec(**inner["trunk"]))
            branches = [
                Branch(
                    build(Spec(**stored["spec"])), stored["cut"], [Link(**link) for link in stored["links"]]
                )
                for stored in inner["branches"]
            ]
        self.trunk, self.grafts = trunk, nn.ModuleList(branches)
        self.is_reentrant = all(head.is_reentrant for head in self.heads)

    @staticmethod
    def of(trunk: Detector, branches: Sequence[Branch]) -> Grafted:
        heads = [trunk, *(branch.detector for branch in branches)]
        spec = Spec(
            family="grafted",
            classes=tuple(name for head in heads for name in head.classes),
            architecture=trunk.spec.architecture,
            image_size=trunk.spec.image_size,
            inner={
                "trunk": trunk.spec.model_dump(mode="json"),
                "branches": [branch.settings() for branch in branches],
            },
        )
        return Grafted(spec, trunk, branches)

    @property
    def branches(self) -> list[Branch]:
        return list(self.grafts)  # type: ignore[arg-type]

    @property
    def heads(self) -> list[Detector]:
        return [self.trunk, *(branch.detector for branch in self.branches)]

    @property
    def tasks(self) -> tuple[Task, ...]:
        return tuple(task for head in self.heads for task in head.tasks)

    @property
    def tables(self) -> list[range]:
        """Where each head's classes stand among the model's."""
        counts = [len(head.classes) for head in self.heads]
        return [range(end - count, end) for end, count in zip(accumulate(counts), counts, strict=True)]

    def set_image_size(self, image_size: tuple[int, int]) -> None:
        self.trunk.set_image_size(image_size)
        self.spec = Grafted.of(self.trunk, self.branches).spec

    def open_image(self, path: Path, size: tuple[int, int], scale: float = 1.0) -> Image.Image:
        return self.trunk.open_image(path, size, scale)

    def features_of_heads(self, maps: Maps) -> list[Features]:
        own = layers_of(self.trunk).features_above(layers_of(self.trunk).neck_cut, maps)
        return [own, *(branch(maps) for branch in self.branches)]

    @torch.no_grad()
    def find(
        self,
        pictures: Sequence[Picture],
        score_threshold: float = 0.05,
        max_detections: int = 100,
        scale: float = 1.0,
    ) -> list[Prediction]:
        framed = self.trunk.frame([picture.image for picture in pictures], self.input_size(scale))
        batch = framed.batch.to(self.device)
        features = self.features_of_heads(layers_of(self.trunk).maps(batch))
        found = [
            framed.restore(head.predict(own, batch, score_threshold, max_detections))
            for head, own in zip(self.heads, features, strict=True)
        ]
        return [unite(parts, self.tables, max_detections) for parts in zip(*found, strict=True)]


def trunk_of(network: Teacher) -> Teacher:
    return network.trunk if isinstance(network, Grafted) else network


def as_grafted(network: Teacher) -> Grafted:
    """Return a graft as it is, and a detector as a graft with no branch."""
    return Grafted.of(network, []) if isinstance(network, Detector) else cast(Grafted, network)


def named_heads(network: Teacher, names: Sequence[str | None]) -> list[Named]:
    """Return a network's trunk and then its branches' detectors, each with its share of the names."""
    if not isinstance(network, Grafted):
        return [(network, names)]
    heads = zip(network.heads, network.tables, strict=True)
    return [(head, [names[row] for row in rows]) for head, rows in heads]


def heads_of(model: Teacher) -> list[Teacher]:
    """Return each whole network of a model, each followed by the detectors of its branches."""
    return [head for part in parts_of(model) for head, _ in named_heads(*part)]
