"""Where a detector can be cut in two: a YOLO between any two layers, another family at its neck's output.

A cut is the number of the first layer above it. A map is known by its YOLO layer's number, or by its stride.
"""

import math
from collections.abc import Iterable

from torch import Tensor, nn

from tgrd.data.batch import PAD_MULTIPLE, Batch
from tgrd.detectors.base import Detector, Features
from tgrd.detectors.parts.pyramid import PyramidDetector
from tgrd.detectors.yolo.detector import Yolo

Maps = dict[int, Tensor]
_AT_THE_NECK = 0


def maps_of(detector: Detector, batch: Batch, needed: Iterable[int] | None = None) -> Maps:
    """Every map below the head, or at least the needed ones."""
    if not isinstance(detector, Yolo):
        return detector.features(batch)
    maps, (height, width) = (
        detector.maps(batch, -1 if needed is None else max(needed) + 1),
        batch.pixels.shape[2:],
    )
    if detector.multiple == PAD_MULTIPLE:
        return maps
    padded = maps[-1].shape[-1]  # a P6 model pads further, and no other network has those cells
    strides = {number: padded // one.shape[-1] for number, one in maps.items()}
    return {
        number: maps[number][..., : math.ceil(height / stride), : math.ceil(width / stride)]
        for number, stride in strides.items()
    }


def taps(detector: Detector) -> list[int]:
    """The maps that are worth reading: not those that only repeat others."""
    if isinstance(detector, Yolo):
        layers = enumerate(list(detector.network.model)[:-1])
        return [number for number, layer in layers if any(True for _ in layer.parameters())]
    return list(detector.channels)


def neck_cut(detector: Detector) -> int:
    return len(detector.network.model) - 1 if isinstance(detector, Yolo) else _AT_THE_NECK


def backbone_cut(detector: Detector) -> int:
    """The cut above which a detector can learn other classes well, and runs at about half its cost."""
    return detector._backbone_depth if isinstance(detector, Yolo) else _AT_THE_NECK


def cuts(detector: Detector) -> list[int]:
    """From the lowest. Layers at a stride over the padding's would not line up with another network's."""
    if isinstance(detector, Yolo) and max(detector.channels) <= PAD_MULTIPLE:
        return [number + 1 for number in taps(detector)]
    return [neck_cut(detector)]


def read_across(detector: Detector, cut: int) -> list[int]:
    """The maps below a cut that the layers above it read."""
    if isinstance(detector, Yolo):
        above = range(cut, len(detector.network.model))
        return sorted({source for number in above for source in detector.sources(number) if source < cut})
    return list(detector.channels)


def features_above(detector: Detector, cut: int, maps: Maps) -> Features:
    return detector.neck(detector.run_layers(maps, cut)) if isinstance(detector, Yolo) else maps


def below(detector: Detector, cut: int) -> nn.Module:
    if isinstance(detector, Yolo):
        return detector.network.model[:cut]
    return detector.get_submodule("backbone")


def drop_below(detector: Detector, cut: int) -> None:
    """Afterwards only `features_above` gives its features."""
    if isinstance(detector, Yolo):
        for number in range(cut):
            detector.network.model[number] = nn.Identity()
    elif isinstance(detector, PyramidDetector):
        detector.drop_backbone()
