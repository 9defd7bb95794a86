"""Decoys: drawings that were changed until the first model sees its own classes in them.

A branch reads the first model's features, in which a hand is a person. If it has met no other person, it
takes every one for a hand. Decoys stand in for the first model's training images, which users seldom have.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn

from tgrd.common.progress import progress
from tgrd.data.batch import Batch
from tgrd.data.loading import Sample, collate
from tgrd.detectors.base import Features
from tgrd.detectors.yolo.detector import Yolo
from tgrd.detectors.yolo.loss import Grid
from tgrd.merging.training.backgrounds import dead_leaves
from tgrd.runtime.processes import World

_RATES = np.linspace(10, 2, 14).tolist()  # in grey levels, of each step of gradient descent on the pixels
_COLOURS = {
    2: 1,
    4: 1,
    8: 3,
}  # of each layer of change, by its grain in pixels. A photo's fine detail is grey
_NATURAL = 30.0  # the weight of `_strangeness`
_OBJECTS, _SIDES = 3, (0.2, 0.9)  # in one drawing; their sides over the drawing's
_CELLS = 4.2  # an object is asked of the level at which it spans about this many cells
_PIXELS = 2**19  # that are changed at once, unless the caller asks for more


@torch.no_grad()
def class_chances(model: Yolo, batches: Iterable[Batch], added: Sequence[str]) -> np.ndarray | None:
    """Return how often a decoy should show each of the model's classes, or None if all are being added.

    Half of the chance goes to the classes that the model sees in these training images.
    """
    is_other = ~np.isin(model.classes, added)
    if not is_other.any():
        return None
    best = torch.cat([model.outputs(model.features(batch))[0].amax(1).sigmoid() for batch in batches])
    seen = is_other * (best.square().mean(0).cpu().double().numpy() + 1e-12)
    return (seen / seen.sum() + is_other / is_other.sum()) / 2


def make_decoys(
    model: Yolo,
    chances: np.ndarray,
    size: tuple[int, int],
    count: int,
    random: np.random.Generator,
    world: World,
    at_once: int = 1,
) -> list[Image.Image]:
    """Return decoys of this width and height. Scaling one would take away most of what the model sees.

    They are made in groups of `at_once` or more, which the processes share. Each process gets them all.
    """
    group, made = max(at_once, _PIXELS // math.prod(size)), list[tuple[int, np.ndarray]]()
    for number, start in enumerate(progress(range(0, count, group), "drawing pictures against false alarms")):
        wishes = [_wish(chances, size, random) for _ in range(min(group, count - start))]
        if number % world.size == world.rank:
            pixels = _changed(model, collate(wishes).to(model.device))
            made.append((number, pixels.permute(0, 2, 3, 1).cpu().numpy()))
    return [Image.fromarray(decoy) for _, decoys in sorted(world.gather(made)) for decoy in decoys]


def _wish(chances: np.ndarray, size: tuple[int, int], random: np.random.Generator) -> Sample:
    """Return a drawing, labelled with the objects that the model is to see in it."""
    least, most = np.log(_SIDES)
    shares = np.exp(random.uniform(least, most, (_OBJECTS, 1)) + random.normal(0, 0.25, (_OBJECTS, 2)))
    sides = shares.clip(0, 1) * size
    corners = random.random((_OBJECTS, 2)) * (size - sides)
    labels = random.choice(len(chances), _OBJECTS, p=chances)
    boxes = np.c_[corners, corners + sides]
    return Sample(dead_leaves(size, random), boxes, labels, np.zeros(_OBJECTS, bool))


def _changed(model: Yolo, batch: Batch) -> Tensor:
    """Return the batch's pixels, changed so that the model finds its boxes and takes them for photos."""
    count, _, height, width = batch.pixels.shape
    changes = [
        torch.zeros(count, colours, height // grain, width // grain, device=model.device, requires_grad=True)
        for grain, colours in _COLOURS.items()
    ]

    def pixels() -> Tensor:
        layers = (F.interpolate(change, (height, width), mode="bilinear") for change in changes)
        return sum(layers, batch.pixels.float()).clamp(0, 255)

    optimizer = torch.optim.Adam(changes, betas=(0.5, 0.9), eps=1e-12)
    for rate in _RATES:
        with _strangeness(model) as terms:
            features = model.features(replace(batch, pixels=pixels()))
        loss = _misses(model, features, batch) + _NATURAL * sum(terms) / max(len(terms), 1)
        optimizer.param_groups[0]["lr"] = rate
        optimizer.zero_grad()
        loss.backward(inputs=changes)
        optimizer.step()
    return pixels().detach().round().byte()


def _misses(model: Yolo, features: Features, batch: Batch) -> Tensor:
    """Return the cross-entropy of each box's class at the cells in its middle, on the level that suits it."""
    logits, grid = model.class_logits(features, batch).values, Grid.of(features)
    low, high = batch.boxes[:, None].split(2, -1)  # [B, 1, M, 2]
    is_middle = ((grid.centres[:, None] - (low + high) / 2).abs() < (high - low) / 4).all(-1)  # [B, N, M]
    spans = (high - low).prod(-1).sqrt() / grid.strides
    wanted = is_middle & ((spans / _CELLS).log2().abs() < 0.7)
    own = logits.gather(2, batch.labels[:, None].expand_as(wanted))
    return ((F.softplus(-own) * wanted).sum(1) / wanted.sum(1).clamp(min=1)).mean()


@contextmanager
def _strangeness(model: Yolo) -> Iterator[list[Tensor]]:
    """Collect how far the input of each of the backbone's norms is from that of the model's training images.

    This is DeepInversion's term (Yin et al., 2020). Without it, a branch tells a decoy by its grain alone.
    """
    terms: list[Tensor] = []

    def measure(norm: Any, inputs: tuple[Tensor]) -> None:
        (variance, mean), usual = torch.var_mean(inputs[0], (0, 2, 3)), norm.running_var + norm.eps
        spread = ((variance + norm.eps) / usual).log() / 2
        terms.append(((mean - norm.running_mean).square() / usual + spread.square()).mean())

    with ExitStack() as hooks:
        for layer in model.network.model[: model.backbone_depth].modules():
            if isinstance(layer, nn.BatchNorm2d):
                hooks.enter_context(layer.register_forward_pre_hook(measure))
        yield terms
