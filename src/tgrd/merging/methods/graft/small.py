"""Small branches for a YOLO: a narrowed copy of its head, which may have copies of other layers too.

A small branch has a level only where the objects need one. At each, a 1 × 1 convolution mixes the first
model's neck, the backbone and the next coarser level. Its finest level also reads the backbone at twice the
resolution, to place boxes better. A branch is a table of stock layers, like any other YOLO.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import nn

from tgrd.data.dataset import Dataset
from tgrd.data.loading import fitted_sizes
from tgrd.detectors.base import Detector, Teacher
from tgrd.detectors.parts.layers import Layer, describe
from tgrd.detectors.yolo.blueprint import checked
from tgrd.detectors.yolo.detector import Yolo, body_shapes
from tgrd.merging.models.cuts import layers_of
from tgrd.merging.models.grafted import Branch, Link
from tgrd.merging.planning.cost import flops
from tgrd.merging.training.blending import Start

_CELLS = 1.5  # a level suits an object whose shorter side spans this many of its cells
_SMALL_SIDE = 32  # in pixels. An object with a shorter side needs the finest level in any case
_LARGE_SIDE = 128  # in pixels, which is four cells of the coarsest level
_LEAST_LIKENESS = 0.5  # the mean cosine between the weights of a model and of its fine-tune
_FEW = 0.1  # a level is left out if no class has more than this share of objects too small for the next one


@dataclass(frozen=True, eq=False)
class Small:
    """An untrained small branch, and which of its source's layers its own stand for."""

    branch: Branch
    source: Yolo  # the first model, or a fine-tune of it
    is_narrowed: bool  # false: its head starts as an exact copy
    copies: Mapping[int, int]  # the number of each copied layer, by the original's
    mixers: Mapping[int, int]  # the number of each level's 1 × 1 convolution, by its stride
    start: Start = field(default_factory=dict)  # `pruning.start` fills it, if the head is an exact copy


def can_be_small(trunk: Detector) -> TypeGuard[Yolo]:
    """Tell whether this first model takes small branches: YOLOv8, 11 and 26 do, and those built like them."""
    if not isinstance(trunk, Yolo) or max(trunk.channels) > 32 or checked(trunk.spec.yolo, "model").fused:
        return False
    is_chain = all(layer.f == -1 for layer in trunk.network.model[: trunk.backbone_depth])
    return is_chain and trunk.channels.keys() <= _stage_ends(trunk).keys()


def is_fine_tune(donor: Teacher, trunk: Yolo) -> bool:
    """Tell whether a donor has the first model's layers, and weights alike enough to read its maps."""
    if not (isinstance(donor, Detector) and can_be_small(donor)) or donor.task == "obb":
        return False
    if body_shapes(donor) != body_shapes(trunk) or donor.head.f != trunk.head.f:
        return False
    pairs = zip(trunk.network.model[:-1].parameters(), donor.network.model[:-1].parameters(), strict=True)
    cosines = [
        torch.cosine_similarity(a.flatten().cpu(), b.flatten().cpu(), 0) for a, b in pairs if a.dim() > 1
    ]
    return torch.stack(cosines).mean().item() >= _LEAST_LIKENESS


def needed_strides(trunk: Detector, data: Dataset) -> list[int]:
    """Return the first model's strides without the finest ones, as far as these objects do without them."""
    smallest, strides = min(_sides(trunk, data, _FEW), default=0), list(trunk.channels)
    return strides[sum(max(_CELLS * stride, _SMALL_SIDE) <= smallest for stride in strides[1:]) :]


def has_large_objects(trunk: Detector, data: Dataset) -> bool:
    """Tell whether a class has more than a few objects that are left to the neck's coarsest level."""
    return max(_sides(trunk, data, 1 - _FEW), default=0) > _LARGE_SIDE


def _sides(trunk: Detector, data: Dataset, quantile: float) -> list[float]:
    """Return this quantile of the shorter sides of each class's objects, in the first model's pixels."""
    sure = data.keep_boxes(~data.ignore)
    scales = fitted_sizes(data, trunk.spec.image_size)[:, 0] / data.sizes[:, 0]
    sides = (sure.boxes[:, 2:] - sure.boxes[:, :2]).min(1) * scales[sure.owners()]
    return [float(np.quantile(sides[sure.labels == label], quantile)) for label in set(sure.labels)]


def blocks_of(tower: nn.Module) -> dict[str, Any]:
    """Return a head's tower's blocks of convolution, norm and activation in order, by their names in it."""
    return {name: block for name, block in tower.named_modules() if hasattr(block, "bn")}


def small_branch(
    trunk: Yolo,
    classes: Sequence[str],
    strides: Sequence[int],
    compute: float,
    stages: int,
    neck: int = 0,
    widest: float = 1.0,
) -> Small:
    """Build a branch whose head costs about `compute` times `trunk`: the first model, or a fine-tune of it.

    It copies and trains this many of the backbone's last `stages`, and of the `neck`'s layers. No level of
    its head keeps more than the share `widest` of its channels.
    `pruning.start` then gives it that model's weights.
    """
    blueprint, cut = checked(trunk.spec.yolo, "model").boxes_only(), layers_of(trunk).neck_cut
    rows: list[Any] = [*blueprint.table.backbone, *blueprint.table.head[:-1]]

    def add(source: int | list[int], *row: Any) -> int:
        rows.append((source, *row))
        return len(rows) - 1

    ends, trained, copies = (
        _stage_ends(trunk),
        _trained_layers(trunk, strides, stages, neck),
        dict[int, int](),
    )

    def stand_in(number: int) -> int:
        """Return the layer that stands for one of the first model's: a copy if need be, or else itself."""
        original = trunk.network.model[number]
        if number not in copies and (number in trained or not list(original.parameters())):
            sources = [stand_in(source) for source in trunk.sources(number)]
            if number in trained or sources != trunk.sources(number):
                copies[number] = add(
                    sources[0] if isinstance(original.f, int) else sources, *rows[number][1:]
                )
        return copies.get(number, number)

    level_flops = compute * flops(trunk) / len(strides)
    shares = {stride: min(_share(trunk, stride, level_flops), widest) for stride in strides}
    # Tracking with re-identification needs each level's width to be a multiple of the narrowest one's.
    rounded = {stride: 2.0 ** round(math.log2(share)) for stride, share in shares.items()}
    widths = {stride: int(trunk.channels[stride] * rounded[stride]) for stride in strides}
    mixers, layers, level_of = dict[int, int](), dict[str, Layer](), list(trunk.channels).index
    for stride in reversed(strides):
        end, read = ends[stride]
        sources = [stand_in(trunk.head.f[level_of(stride)]), stand_in(end)]
        if 2 * stride in mixers:
            sources.append(add(mixers[2 * stride], 1, "nn.Upsample", ["None", 2, "nearest"]))
        read += trunk.channels[stride] + widths.get(2 * stride, 0)
        for number in _way_up(trunk, trunk.head.f[level_of(stride)], trained):
            sources.append(stand_in(number))
            read += _shapes(trunk, cut)[number][1]
        if stride == strides[0] and stride // 2 in ends:
            finer, width = ends[stride // 2]
            sources.append(add(stand_in(finer), 1, "Conv", [64, 3, 2]))
            layers |= _block(f"model.{sources[-1]}", nn.Conv2d(width, width // 2, 3, 2, 1, bias=False))
            read += width // 2
        mixers[stride] = add(add(sources, 1, "Concat", [1]), 1, "Conv", [64, 1, 1])
        layers |= _block(f"model.{mixers[stride]}", nn.Conv2d(read, widths[stride], 1, bias=False))
    head = add([mixers[stride] for stride in strides], 1, "Detect", ["nc"])

    places = {f"model.{number}": f"model.{number}" for number in range(cut)}.items()
    moves = [*places, *((f"model.{old}", f"model.{new}") for old, new in copies.items())]
    for level, stride in enumerate(strides):
        for kind in ("cv2", "cv3"):
            tower, name = getattr(trunk.head, kind)[level_of(stride)], f"model.{head}.{kind}.{level}"
            moves.append((f"model.{cut}.{kind}.{level_of(stride)}", name))
            layers |= _narrowed(name, tower, widths[stride], shares[stride])
    table = {"head": rows[trunk.backbone_depth :], "end2end": False}
    changes = {
        "table": blueprint.table.model_copy(update=table),
        "separable": isinstance(trunk.head.cv3[0][0], nn.Sequential),
        "linear": (
            *(new for _, new in _moved(blueprint.linear, moves)),
            *map("model.{}".format, mixers.values()),
        ),
        "layers": {new: blueprint.layers[old] for old, new in _moved(blueprint.layers, moves)} | layers,
        "attributes": {new: blueprint.attributes[old] for old, new in _moved(blueprint.attributes, moves)},
    }
    own = {"classes": tuple(classes), "dropped": 0, "yolo": blueprint.model_copy(update=changes).stored()}
    yolo = Yolo(trunk.spec.model_copy(update=own))
    links = [Link(into=tap, tap=tap) for tap in layers_of(yolo).read_across(cut)]
    branch = Branch(yolo, cut, links).to(trunk.device).eval()
    return Small(branch, trunk, min(shares.values()) < 1, copies, mixers)


def _trained_layers(trunk: Yolo, strides: Sequence[int], stages: int, neck: int) -> set[int]:
    """Return the layers of the backbone's last stages, and those of the neck nearest to its finest level.

    The neck mixes levels. A branch with one level copies nothing of it.
    """
    ends = sorted(end for end, _ in _stage_ends(trunk).values())
    shared_end = ends[-1 - min(stages, len(ends) - 1)]
    necks = [number for number in layers_of(trunk).taps() if number >= trunk.backbone_depth]
    necks.sort(key=lambda number: abs(number - trunk.head.f[0]))
    return {*range(shared_end + 1, trunk.backbone_depth), *necks[: neck * (len(strides) > 1)]}


def _way_up(trunk: Yolo, output: int, trained: set[int]) -> list[int]:
    """Return the trained layers that bring a finer level to this `output` of the neck, unless it is trained.

    The first model's own output knows nothing of their copies, so the branch reads them beside it.
    """
    if output in trained:
        return []
    joined = [number for source in trunk.sources(output) for number in trunk.sources(source)]
    return [number for number in joined if number in trained and number > trunk.head.f[0]]


@torch.no_grad()
def _shapes(trunk: Yolo, depth: int) -> dict[int, tuple[int, int]]:
    """Return the stride and the channels of each of the first `depth` layers."""
    maps = trunk.run_layers({-1: torch.zeros(1, 3, 64, 64, device=trunk.device)}, 0, depth)
    return {number: (64 // level.shape[-1], level.shape[1]) for number, level in maps.items() if number >= 0}


def _stage_ends(trunk: Yolo) -> dict[int, tuple[int, int]]:
    """Return the number and the channels of the backbone's last layer at each stride."""
    shapes = _shapes(trunk, trunk.backbone_depth)
    return {stride: (number, channels) for number, (stride, channels) in shapes.items()}


def _share(trunk: Yolo, stride: int, level_flops: float) -> float:
    """Return the share of its channels with which one level of the head costs about `level_flops`."""
    level, cells = list(trunk.channels).index(stride), math.prod(trunk.spec.image_size) / stride**2
    blocks = [*blocks_of(trunk.head.cv2[level]).values(), *blocks_of(trunk.head.cv3[level]).values()]
    whole = 2 * cells * sum(block.conv.weight.numel() for block in blocks)
    return float(np.clip(math.sqrt(level_flops / whole), 0.25, 1))


def _narrowed(name: str, tower: Any, read: int, share: float) -> dict[str, Layer]:
    """Describe a tower that reads this many channels, and keeps this share of its own."""
    layers: dict[str, Layer] = {}
    for inner, block in blocks_of(tower).items():
        whole, is_depthwise = block.conv, block.conv.groups > 1
        narrowed = min(8 * math.ceil(share * whole.out_channels / 8), whole.out_channels)
        width = read if is_depthwise else narrowed
        geometry = {"padding": whole.padding, "groups": read if is_depthwise else 1, "bias": False}
        layers |= _block(f"{name}.{inner}", nn.Conv2d(read, width, whole.kernel_size, **geometry))
        read = width
    return layers | {f"{name}.{len(tower) - 1}": _described(nn.Conv2d(read, len(tower[-1].weight), 1))}


def _block(name: str, convolution: nn.Conv2d) -> dict[str, Layer]:
    norm = nn.BatchNorm2d(convolution.out_channels, eps=1e-3)  # Ultralytics' own
    return {f"{name}.conv": _described(convolution), f"{name}.bn": _described(norm)}


def _described(module: nn.Module) -> Layer:
    layer = describe(module)
    assert layer is not None
    return layer


def _moved(names: Any, moves: Sequence[tuple[str, str]]) -> Iterator[tuple[str, str]]:
    """Pair each of the first model's layer names with every name that the layer has in the branch."""
    for old, new in moves:
        yield from (
            (name, new + name[len(old) :]) for name in names if re.match(rf"{re.escape(old)}\b", name)
        )
