"""The one stock head that stands for all the heads of a join or a graft.

It has every level of every head. At another head's level a class never scores, and a class that has only
boxes gets its box as its mask, keypoints of confidence 0, or an angle of 0.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from tgrd.detectors.extras import Task
from tgrd.detectors.yolo.detector import Yolo
from tgrd.detectors.yolo.library import ultralytics
from tgrd.detectors.yolo.tasks import is_yolo26, towers
from tgrd.merging.models.stock_layers import (
    NEVER,
    StockLayers,
    class_layers,
    constant,
    distances,
    linear,
    mixed,
)

_FAR_OUTSIDE = -500.0  # in strides. Stock clips such a keypoint to 0, 0, and does not draw it
_FOLD = 8  # prototypes at stride 4 reach the head folded into a map at stride 32


@dataclass(frozen=True)
class Head:
    yolo: Yolo
    sources: list[int]  # the layers of the stock network that make its levels
    table: list[int]  # each class row's number among the merged classes, or DROPPED


@dataclass
class _Level:
    source: int
    stride: float
    width: int
    boxes: nn.Module | None = None  # None: the level finds nothing
    classes: nn.Module | None = None
    extras: nn.Module | None = None  # None: its classes have only boxes


def leader(yolos: Sequence[Yolo]) -> Yolo:
    """Return the head whose task the stock network has: the first that gives more than boxes, if any does."""
    return next((yolo for yolo in yolos if yolo.task != "detect"), yolos[0])


def keeps_extras(yolo: Yolo, first: Yolo) -> bool:
    """Say whether a stock head that `first` leads has room for all that this head gives."""
    if yolo.task == "pose" == first.task:
        return all(own <= room for own, room in zip(yolo.head.kpt_shape, first.head.kpt_shape, strict=True))
    return yolo.task in ("detect", first.task)


def add_head(layers: StockLayers, heads: Sequence[Head], count: int) -> Any:
    """Append the head for `count` classes and any layers that it needs, and return the head."""
    first = leader([head.yolo for head in heads])
    if first.task == "segment":  # stock makes the prototypes from the first level
        heads = sorted(heads, key=lambda head: head.yolo.task != "segment")
    bins = {head.yolo.head.reg_max for head in heads}
    reg_max = max(bins) if len(bins) == 1 else 1
    own_levels = [_levels(head, count, reg_max) for head in heads]
    levels = [level for own in own_levels for level in own]
    givers = [
        (head, own)
        for head, own in zip(heads, own_levels, strict=True)
        if head.yolo.task == first.task and keeps_extras(head.yolo, first)
    ]
    stock, blank = _TASKS[first.task](layers, givers, levels)
    # Tracking with re-identification needs every level's width to be a multiple of the narrowest one's.
    if (common := math.gcd(*(level.width for level in levels))) < min(level.width for level in levels):
        coarsest = max(levels, key=lambda level: level.stride)
        source = layers.add(constant(coarsest.width, torch.zeros(common)), coarsest.source)
        levels.append(_Level(source, coarsest.stride, common))

    stock.nc, stock.nl, stock.reg_max, stock.no = count, len(levels), reg_max, count + 4 * reg_max
    stock.stride = torch.tensor([level.stride for level in levels])
    stock.dfl = ultralytics("nn.modules").DFL(reg_max) if reg_max > 1 else nn.Identity()
    no_box, no_class = torch.ones(4 * reg_max), torch.full((count,), NEVER)
    stock.cv2 = nn.ModuleList(level.boxes or constant(level.width, no_box) for level in levels)
    stock.cv3 = nn.ModuleList(level.classes or constant(level.width, no_class) for level in levels)
    if blank is not None:
        stock.cv4 = nn.ModuleList(level.extras or constant(level.width, blank) for level in levels)
    layers.add(stock, [level.source for level in levels])
    return stock


def _levels(head: Head, count: int, reg_max: int) -> list[_Level]:
    """Heads with different numbers of bins each turn their own into distances."""
    own = head.yolo.head
    return [
        _Level(
            source,
            float(stride),
            width,
            nn.Sequential(*boxes, *(distances(own.reg_max) if own.reg_max != reg_max else [])),
            nn.Sequential(*classes[:-1], *class_layers(classes[-1], head.table, count)),
        )
        for source, (stride, width), boxes, classes in zip(
            head.sources, head.yolo.channels.items(), own.cv2, own.cv3, strict=True
        )
    ]


# Each of these gives the levels of `givers` their extras. It returns an empty stock head of its task, and the
# values that stand for "only a box".
_Givers = Sequence[tuple[Head, list[_Level]]]


def _empty(kind: str, *arguments: Any) -> Any:
    return getattr(ultralytics("nn.modules.head"), kind)(1, *arguments, ch=[16])


def _detection(layers: StockLayers, givers: _Givers, levels: list[_Level]) -> tuple[Any, None]:
    return _empty("Detect"), None


def _oriented(layers: StockLayers, givers: _Givers, levels: list[_Level]) -> tuple[Any, torch.Tensor]:
    """YOLO26 gives radians, where earlier heads give a logit. No stock layer turns radians into a logit."""
    in_radians = any(is_yolo26(head.yolo.head) for head, _ in givers)
    for head, own in givers:
        for level, tower in zip(own, towers(head.yolo.head), strict=True):
            level.extras = tower
            if in_radians and not is_yolo26(head.yolo.head):
                radians = linear(torch.tensor([[math.pi]]), torch.tensor([-math.pi / 4]))
                level.extras = nn.Sequential(*tower, nn.Sigmoid(), radians)
    return _empty("OBB26" if in_radians else "OBB"), torch.tensor([0 if in_radians else -math.log(3)])


def _pose(layers: StockLayers, givers: _Givers, levels: list[_Level]) -> tuple[Any, torch.Tensor]:
    """The first pose model sets the number of keypoints, and one with fewer fills the first places."""
    count, numbers = givers[0][0].yolo.head.kpt_shape
    blank = torch.tensor([0, 0, NEVER] if numbers == 3 else [_FAR_OUTSIDE] * 2).repeat(count, 1)
    for head, own in givers:
        own_count, own_numbers = head.yolo.head.kpt_shape
        gain, shift = (0.5, 0.25) if is_yolo26(head.yolo.head) else (1.0, 0.0)  # into the earlier encoding
        point = torch.tensor([gain, gain, 1]).diag()[:numbers, :own_numbers].contiguous()
        mix, shifts = torch.kron(torch.eye(count, own_count), point), blank.clone()
        shifts[:own_count] = torch.tensor([shift, shift, 0 if own_numbers == 3 else -NEVER])[:numbers]
        for level, tower in zip(own, towers(head.yolo.head), strict=True):
            level.extras = nn.Sequential(*tower[:-1], mixed(tower[-1], mix, shifts.flatten()))
    return _empty("Pose", [count, numbers]), blank.flatten()


def _segmentation(layers: StockLayers, givers: _Givers, levels: list[_Level]) -> tuple[Any, torch.Tensor]:
    """Each model weighs only its own prototypes. One more is 1 everywhere, and stock crops it to the box."""
    total, start = sum(head.yolo.head.nm for head, _ in givers), 0
    for head, own in givers:
        mix = torch.eye(total + 1)[:, start : start + head.yolo.head.nm]
        start += head.yolo.head.nm
        for level, tower in zip(own, towers(head.yolo.head), strict=True):
            level.extras = nn.Sequential(*tower[:-1], mixed(tower[-1], mix))
    blank = torch.eye(total + 1)[-1]
    stock, with_ones = _empty("Segment", total + 1), linear(torch.eye(total + 1, total), blank)
    first = givers[0][0].yolo.head
    if len(givers) == 1 and not is_yolo26(first):
        stock.proto = nn.Sequential(first.proto, with_ones)
    else:  # they come from several maps, so earlier layers make them, and a level of their own brings them
        maps = layers.concatenate([_add_prototypes(layers, head) for head, _ in givers])
        folded = layers.add(nn.PixelUnshuffle(_FOLD), maps)
        levels.insert(0, _Level(folded, 4.0 * _FOLD, total * _FOLD**2))
        stock.proto = nn.Sequential(nn.PixelShuffle(_FOLD), with_ones)
    return stock, blank


def _add_prototypes(layers: StockLayers, head: Head) -> int:
    """Append the layers that make a model's prototypes at stride 4, and return the last one's number."""
    own, source, steps = head.yolo.head.proto, head.sources[0], []
    if is_yolo26(head.yolo.head):  # it first adds its levels up
        summed = [source] + [
            layers.add(nn.Sequential(refine, nn.Upsample(scale_factor=2**number)), head.sources[number])
            for number, refine in enumerate(own.feat_refine, 1)
        ]
        source = layers.concatenate(summed)
        steps = [linear(torch.eye(own.feat_fuse.conv.in_channels).repeat(1, len(summed))), own.feat_fuse]
    steps += [own.cv1, own.upsample, own.cv2, own.cv3]
    if (stride := min(head.yolo.channels) / 2) != 4:
        steps.append(nn.Upsample(scale_factor=stride / 4, mode="bilinear"))
    return layers.add(nn.Sequential(*steps), source)


_TASKS: dict[Task, Any] = {"detect": _detection, "segment": _segmentation, "pose": _pose, "obb": _oriented}
