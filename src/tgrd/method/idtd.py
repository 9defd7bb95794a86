"""The operational Inter-Detector Transfer Difficulty (Eq. 7): fit adaptors on one probe set, score another.

All pairs are handled together: each detector sees a probe image once per pass, and no features are kept.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import torch
from torch import Tensor

from tgrd.config.method import Idtd
from tgrd.data.batch import Batch
from tgrd.detectors.base import Features
from tgrd.method.alignment import (
    EPSILON,
    Adaptors,
    alignment_loss,
    cells,
    centre,
    matched_strides,
    resample,
    spatial_mean,
    standardise,
    valid_cells,
)
from tgrd.runtime.processes import sum_over_processes

Pair = tuple[str, str]  # anchor, candidate expert
Channels = Mapping[str, Mapping[int, int]]  # detector -> stride -> channels
Probe = Callable[
    [], Iterable[tuple[Batch, Mapping[str, Features]]]
]  # one pass, with each detector's features


def score_table(
    channels: Channels,
    pairs: Sequence[Pair],
    fit: Probe,
    held_out: Probe,
    settings: Idtd,
    device: torch.device,
) -> dict[str, dict[str, float]]:
    """`table[anchor][expert]`, for each pair."""
    with torch.random.fork_rng(devices=[]):
        adaptors = {}
        for anchor, expert in pairs:
            torch.default_generator.manual_seed(settings.seed)  # the same start, whatever the other pairs
            adaptors[anchor, expert] = Adaptors(channels[anchor], channels[expert]).to(device)
    if settings.fit == "gradient":
        fit_by_gradient(adaptors, fit, settings.steps, settings.lr)
    else:
        fit_in_closed_form(adaptors, fit, settings.ridge)
    table: dict[str, dict[str, float]] = {}
    for (anchor, expert), score in held_out_residuals(adaptors, held_out).items():
        table.setdefault(anchor, {})[expert] = score
    return table


@torch.no_grad()
def held_out_residuals(adaptors: Mapping[Pair, Adaptors], probe: Probe) -> dict[Pair, float]:
    """Eq. 7: the mean alignment loss per image."""
    sums, images = dict.fromkeys(adaptors, 0.0), 0
    for batch, features in probe():
        images += len(batch)
        for (anchor, expert), adaptor in adaptors.items():
            sums[anchor, expert] += (
                alignment_loss(adaptor(features[anchor]), features[expert], batch).sum().item()
            )
    return {pair: total / images for pair, total in sums.items()}


def fit_by_gradient(adaptors: Mapping[Pair, Adaptors], probe: Probe, steps: int, lr: float) -> None:
    """Supplement Eq. 7 as written: Adam on the alignment loss, with one cosine schedule for every pair."""
    optimizer = torch.optim.Adam(
        [weight for adaptor in adaptors.values() for weight in adaptor.parameters()], lr
    )
    passes = itertools.chain.from_iterable(probe() for _ in itertools.count())
    for step, (batch, features) in zip(range(steps), passes, strict=False):
        optimizer.param_groups[0]["lr"] = lr * (1 + math.cos(math.pi * step / steps)) / 2
        optimizer.zero_grad()
        for (anchor, expert), adaptor in adaptors.items():
            alignment_loss(adaptor(features[anchor]), features[expert], batch).mean().backward()
        optimizer.step()


@torch.no_grad()
def fit_in_closed_form(adaptors: Mapping[Pair, Adaptors], probe: Probe, ridge: float) -> None:
    """Ridge regression from the anchor's centred features to the expert's standardised ones.

    The loss ignores the scale of each image's features, so they are brought to one scale first.
    Among several processes, each probes its own images and all get the fit to the whole.
    """
    grams: dict[tuple[Pair, int], Tensor] = {}
    crosses: dict[tuple[Pair, int], Tensor] = {}
    for batch, features in probe():
        for key, gram, cross in _moments(list(adaptors), features, batch):
            grams[key] = grams.get(key, 0) + gram.cpu().double()
            crosses[key] = crosses.get(key, 0) + cross.cpu().double()
        del features  # or two batches' maps would be held at once
    for (pair, stride), own in grams.items():
        gram, cross = sum_over_processes(own), sum_over_processes(crosses[pair, stride])
        penalty = (ridge * gram.diagonal().mean() + EPSILON) * torch.eye(len(gram))
        weight = torch.linalg.solve(gram + penalty, cross)
        adaptors[pair].get_parameter(f"at.{stride}.weight").copy_(weight.T[..., None, None].float())


def _moments(
    pairs: Sequence[Pair], features: Mapping[str, Features], batch: Batch
) -> Iterator[tuple[tuple[Pair, int], Tensor, Tensor]]:
    """Yield one batch's XᵀX and XᵀY for each pair and stride, with the work on a map done once."""
    by_stride: dict[int, list[Pair]] = {}
    for anchor, expert in pairs:
        for stride in matched_strides(features[anchor], features[expert]):
            by_stride.setdefault(stride, []).append((anchor, expert))
    for stride, matched in by_stride.items():
        inputs: dict[tuple[str, torch.Size], tuple[Tensor, Tensor]] = {}
        outputs: dict[str, Tensor] = {}
        for anchor, expert in matched:
            target = features[expert][stride]
            valid, shape = valid_cells(batch, stride, target), target.shape[-2:]
            if expert not in outputs:
                outputs[expert] = cells(standardise(target, valid))
            if (anchor, shape) not in inputs:
                centred = centre(resample(features[anchor][stride], shape), valid)
                variance = spatial_mean(centred.square(), valid).mean(1, keepdim=True)
                x = cells(centred * torch.rsqrt(variance + EPSILON))
                inputs[anchor, shape] = x, x.T @ x
            x, gram = inputs[anchor, shape]
            yield ((anchor, expert), stride), gram, x.T @ outputs[expert]
