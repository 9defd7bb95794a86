"""A join or a graft of YOLOs as one network of Ultralytics' own layers, with one head over all levels."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from tgrd.detectors.base import Teacher
from tgrd.detectors.yolo.detector import Yolo
from tgrd.detectors.yolo.library import ultralytics
from tgrd.merging.models.grafted import Grafted
from tgrd.merging.models.joined import DROPPED, Joined, parts_of

_NEVER = -30.0  # the logit of a class at a level of another network
# Ultralytics trains what it builds from this table, and would drop the other networks without a word.
_NOT_TRAINABLE = "A join or a graft cannot be trained. Merge with --method distil for a network that can"


def heads_of(model: Teacher) -> list[Teacher]:
    networks = [part for part, _ in parts_of(model)]
    return [head for part in networks for head in (part.heads if isinstance(part, Grafted) else [part])]


def stock_network(model: Joined) -> Any:
    """It is made of the model's own layers, which it renumbers: give it a copy."""
    layers: list[Any] = []
    heads: list[tuple[Yolo, dict[int, int], list[int]]] = []  # with where its layers stand, and its table
    image = _append(layers, nn.Identity(), -1)
    for part, table in zip(model.parts, model.tables, strict=True):
        whole: Any = part if isinstance(part, Grafted) else Grafted.of(part, [])  # type: ignore[arg-type]
        trunk = _append_above(layers, whole.trunk, 0, {-1: image})
        places = [trunk]
        for branch in whole.branches:
            below = {
                link.into: _append(layers, adaptor, trunk[link.tap]) if len(adaptor) else trunk[link.tap]
                for link, adaptor in zip(branch.links, branch.adaptors, strict=True)
            }
            places.append(_append_above(layers, branch.detector, branch.cut, below))
        tables = ([table[row] for row in rows] for rows in whole.tables)
        heads += zip(whole.heads, places, tables, strict=True)
    detect = _detect([(head, table) for head, _, table in heads], len(model.classes))
    _append(layers, detect, [place[source] for head, place, _ in heads for source in head.head.f])

    network = heads[0][0].network
    network.model, network.stride, network.nc = nn.Sequential(*layers), detect.stride, detect.nc
    read = (layer.f if isinstance(layer.f, list) else [layer.f] for layer in layers)
    network.save = sorted({source for sources in read for source in sources if source >= 0})
    network.yaml = {
        "nc": detect.nc,
        "channels": 3,
        "backbone": [[-1, 1, _NOT_TRAINABLE, []]],
        "head": [[-1, 1, "Detect", ["nc"]]],
    }
    return network


def _append(layers: list[Any], layer: Any, sources: int | list[int]) -> int:
    layer.i, layer.f = len(layers), sources
    layer.type, layer.np = type(layer).__name__, sum(one.numel() for one in layer.parameters())
    layers.append(layer)
    return layer.i


def _append_above(layers: list[Any], yolo: Yolo, cut: int, places: dict[int, int]) -> dict[int, int]:
    """Append its layers from the cut to the head. `places` says where each of its maps is made."""
    places = dict(places)
    for number in range(cut, len(yolo.network.model) - 1):
        layer, sources = yolo.network.model[number], [places[source] for source in yolo.sources(number)]
        places[number] = _append(layers, layer, sources[0] if isinstance(layer.f, int) else sources)
    return places


def _detect(heads: Sequence[tuple[Yolo, list[int]]], count: int) -> Any:
    bins = {yolo.head.reg_max for yolo, _ in heads}
    strides = torch.cat([yolo.head.stride for yolo, _ in heads])
    detect = ultralytics("nn.modules.head").Detect(
        count, max(bins) if len(bins) == 1 else 1, ch=[16] * len(strides)
    )
    detect.stride, detect.cv2, detect.cv3 = strides, nn.ModuleList(), nn.ModuleList()
    for yolo, table in heads:
        own = yolo.head
        # Heads with different numbers of bins each turn their own into distances.
        decoding = [nn.Flatten(2), own.dfl] if own.reg_max != detect.reg_max else []
        detect.cv2.extend(nn.Sequential(*branch, *decoding) for branch in own.cv2)
        detect.cv3.extend(
            nn.Sequential(*branch[:-1], *_widened(branch[-1], table, count)) for branch in own.cv3
        )
    return detect


@torch.no_grad()
def _widened(last: Any, table: list[int], count: int) -> list[nn.Module]:
    """A level's last class convolution for all the classes. Rows that share a class give their highest."""
    slots = max(table.count(index) for index in range(count)) or 1
    wide: Any = nn.Conv2d(last.in_channels, count * slots, 1)
    wide.weight.zero_()
    wide.bias.fill_(_NEVER)
    for row, index in enumerate(table):
        if index != DROPPED:
            slot = index * slots + table[:row].count(index)
            wide.weight[slot], wide.bias[slot] = last.weight[row], last.bias[row]
    if slots == 1:
        return [wide]
    return [wide, nn.Flatten(2), nn.Unflatten(1, (1, count * slots)), nn.MaxPool2d((slots, 1))]
