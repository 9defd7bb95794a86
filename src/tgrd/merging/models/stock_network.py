"""A join or a graft of YOLOs as one network of Ultralytics' own layers, with one head over all levels."""

from typing import Any

from torch import nn

from tgrd.detectors.yolo.blueprint import NETWORKS
from tgrd.detectors.yolo.detector import Yolo
from tgrd.detectors.yolo.library import ultralytics
from tgrd.merging.models.grafted import as_grafted
from tgrd.merging.models.joined import DROPPED, Joined
from tgrd.merging.models.stock_head import Head, add_head, leader
from tgrd.merging.models.stock_layers import StockLayers, residual

# Ultralytics trains what it builds from this table, and would drop the other networks without a word.
_NOT_TRAINABLE = "A join or a graft cannot be trained. Merge with --method distil for a network that can"


def stock_network(model: Joined) -> Any:
    """Return the stock network. It is made of the model's own layers, which it changes: give it a copy."""
    layers, heads = StockLayers(), []
    image = layers.add(nn.Identity(), -1)
    for part, table in zip(model.parts, model.tables, strict=True):
        whole: Any = as_grafted(part)
        trunk = _add_above(layers, whole.trunk, 0, {-1: image})
        places = [trunk]
        for branch in whole.branches:
            below = {
                link.into: layers.add(adaptor, trunk[link.tap]) if len(adaptor) else trunk[link.tap]
                for link, adaptor in zip(branch.links, branch.adaptors, strict=True)
            }
            places.append(_add_above(layers, branch.detector, branch.cut, below))
        for yolo, place, rows in zip(whole.heads, places, whole.tables, strict=True):
            own = [table[row] for row in rows] + [DROPPED] * yolo.spec.dropped
            heads.append(Head(yolo, [place[source] for source in yolo.head.f], own))
    task = leader([head.yolo for head in heads]).task
    head = add_head(layers, heads, len(model.classes))

    # A DetectionModel's `augment=True` takes the levels for one pyramid. BaseModel declines aloud.
    is_one_pyramid = head.nl == heads[0].yolo.head.nl
    name = NETWORKS[task] if task != "detect" or is_one_pyramid else "BaseModel"
    kind = getattr(ultralytics("nn.tasks"), name)
    network = kind.__new__(kind)
    nn.Module.__init__(network)
    network.model, network.stride, network.nc = nn.Sequential(*layers.layers), head.stride, head.nc
    read = (layer.f if isinstance(layer.f, list) else [layer.f] for layer in layers.layers)
    network.save = sorted({source for sources in read for source in sources if source >= 0})
    network.yaml = {
        "nc": head.nc,
        "channels": 3,
        "backbone": [[-1, 1, _NOT_TRAINABLE, []]],
        "head": [[-1, 1, type(head).__name__, ["nc"]]],
    }
    if task == "pose":
        network.kpt_shape = network.yaml["kpt_shape"] = head.kpt_shape
    return network


def _add_above(layers: StockLayers, yolo: Yolo, cut: int, places: dict[int, int]) -> dict[int, int]:
    """Append its layers from the cut to the head, and return `places`: where each of its maps is made."""
    places = dict(places)
    for number in range(cut, len(yolo.network.model) - 1):
        layer, sources = yolo.network.model[number], [places[source] for source in yolo.sources(number)]
        read = sources[0] if isinstance(layer.f, int) else sources
        places[number] = layers.add(for_any_release(layer), read)
    return places


def for_any_release(layer: Any) -> Any:
    """Spell out the shortcut of YOLO26's SPPF, which Ultralytics 8.3 would skip without a word."""
    if type(layer).__name__ != "SPPF" or not getattr(layer, "add", False):
        return layer
    layer.add = False
    return residual(layer)
