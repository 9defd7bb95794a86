"""Where a detector can be cut in two: a YOLO between any two layers, another family at its neck's output.

A cut is the number of the first layer above it. A feature map is known by the number of the YOLO layer that
makes it, or in another family by its stride.
"""

import math
from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn

from tgrd.data.batch import PAD_MULTIPLE, Batch
from tgrd.detectors.base import Detector, Features
from tgrd.detectors.yolo.detector import Yolo

Maps = dict[int, Tensor]


class Layers:
    """A detector's layers, seen as something to cut. This one has a single cut, between neck and head."""

    def __init__(self, detector: Detector) -> None:
        self.detector: Any = detector
        self.neck_cut = 0  # only the head is above it
        self.backbone_cut = 0  # what is above it can learn other classes well, at about half the cost

    def maps(self, batch: Batch, needed: Iterable[int] | None = None) -> Maps:
        """Return every feature map below the head, or at least the needed ones."""
        return self.detector.features(batch)

    def taps(self) -> list[int]:
        """Return the feature maps that a branch may read."""
        return list(self.detector.channels)

    def cuts(self) -> list[int]:
        """Return the possible cuts, from the lowest."""
        return [self.neck_cut]

    def read_across(self, cut: int) -> list[int]:
        """Return the feature maps below a cut that the layers above it read."""
        return list(self.detector.channels)

    def features_above(self, cut: int, maps: Maps) -> Features:
        """Run the layers from the cut to the head, on the maps that they read from below."""
        return maps

    def below(self, cut: int) -> nn.Module:
        return self.detector.backbone

    def drop_below(self, cut: int) -> None:
        """Delete the layers below the cut. Afterwards only `features_above` gives features."""
        self.detector.drop_backbone()


class YoloLayers(Layers):
    def __init__(self, detector: Yolo) -> None:
        self.detector = detector
        self.neck_cut, self.backbone_cut = len(detector.network.model) - 1, detector.backbone_depth

    def maps(self, batch: Batch, needed: Iterable[int] | None = None) -> Maps:
        outputs = self.detector.maps(batch, -1 if needed is None else max(needed) + 1)
        maps = {number: level for number, level in outputs.items() if isinstance(level, Tensor)}
        if self.detector.multiple == PAD_MULTIPLE:
            return maps
        height, width = batch.pixels.shape[2:]
        padded = maps[-1].shape[-1]  # a P6 model pads further, and no other network has those cells
        strides = {number: padded // level.shape[-1] for number, level in maps.items()}
        return {
            number: maps[number][..., : math.ceil(height / stride), : math.ceil(width / stride)]
            for number, stride in strides.items()
        }

    def taps(self) -> list[int]:
        layers = enumerate(self.detector.network.model[:-1])  # one without weights only repeats others
        return [number for number, layer in layers if list(layer.parameters()) and self._is_map(number)]

    def cuts(self) -> list[int]:
        if max(self.detector.channels) > PAD_MULTIPLE:  # its layers would not line up with another network's
            return [self.neck_cut]
        return [tap + 1 for tap in self.taps() if all(map(self._is_map, self.read_across(tap + 1)))]

    def read_across(self, cut: int) -> list[int]:
        above = range(cut, self.neck_cut + 1)
        read = {source for number in above for source in self.detector.sources(number)}
        return sorted(source for source in read if source < cut)

    def features_above(self, cut: int, maps: Maps) -> Features:
        return self.detector.neck(self.detector.run_layers(maps, cut))

    def below(self, cut: int) -> nn.Module:
        return self.detector.network.model[:cut]

    def drop_below(self, cut: int) -> None:
        for number in range(cut):
            self.detector.network.model[number] = nn.Identity()

    def _is_map(self, number: int) -> bool:
        """YOLOv9e's CBLinear gives a tuple of maps, which no adaptor can stand in for."""
        return type(self.detector.network.model[number]).__name__ != "CBLinear"


def layers_of(detector: Detector) -> Layers:
    return YoloLayers(detector) if isinstance(detector, Yolo) else Layers(detector)
