"""Choosing where to cut a donor: fit its adaptors at each cut, and weigh IDTD's residual against the cost."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from tgrd.data.dataset import Dataset
from tgrd.data.loading import PlainBatches
from tgrd.detectors.base import Detector, Teacher
from tgrd.merging.models.cuts import layers_of
from tgrd.merging.models.grafted import Branch, Link
from tgrd.merging.planning.cost import blank, branch_flops, flops
from tgrd.method.alignment import alignment_loss
from tgrd.method.regression import Fit, Regression

_FIT_IMAGES, _SCORE_IMAGES, _BATCH = 128, 32, 4
_RIDGE = 1e-3  # relative to a channel's mean variance
_PRICE = 0.5  # the residual that one more model's worth of compute must save


@dataclass(frozen=True)
class Cut:
    branch: Branch
    compute: float  # over the larger of the trunk and the donor
    residual: float  # IDTD's, between the branch's neck and the donor's own, on held-out images


def has_same_backbone(trunk: Detector, donor: Detector) -> bool:
    """Tell whether the donor's upper layers can read the trunk's maps with no adaptor and no training."""
    cut = layers_of(donor).backbone_cut
    if type(trunk) is not type(donor) or layers_of(trunk).backbone_cut != cut:
        return False
    if trunk.spec.image_size != donor.spec.image_size:
        return False
    ours, theirs = (layers_of(detector).below(cut).state_dict() for detector in (trunk, donor))
    return ours.keys() == theirs.keys() and all(ours[name].cpu().equal(theirs[name].cpu()) for name in ours)


def own_branch(detector: Teacher) -> Branch:
    """Return a copy of a detector's layers above its backbone, as a branch for a trunk with that backbone."""
    assert isinstance(detector, Detector)
    layers = layers_of(detector)
    links = [Link(into=tap, tap=tap) for tap in layers.read_across(layers.backbone_cut)]
    return Branch(copy.deepcopy(detector), layers.backbone_cut, links)


def cheapest_branch(trunk: Detector, donor: Detector) -> Branch:
    """Return the donor's head alone, unfitted, behind the widest adaptors that it could be given."""
    donor, layers = copy.deepcopy(donor), layers_of(donor)
    donor.set_image_size(trunk.spec.image_size)
    links = _possible_links(trunk, donor)
    widest = [max(links[into], key=_width) for into in layers.read_across(layers.neck_cut)]
    return Branch(donor, layers.neck_cut, widest).to(trunk.device).eval()


def best(candidates: Sequence[Cut]) -> Cut:
    return min(candidates, key=lambda cut: cut.residual + _PRICE * cut.compute)


@torch.no_grad()
def candidates(trunk: Detector, donor: Detector, images: Dataset, budget: float) -> list[Cut]:
    """Fit a branch for each cut within the budget, and always for the cheapest. Give shuffled `images`."""
    scored = max(1, min(_SCORE_IMAGES, len(images) // 5))
    order = torch.arange(len(images)).numpy()
    fit, held_out = (
        PlainBatches(images.take(part), trunk.spec.image_size, _BATCH)
        for part in (order[min(scored, len(order) - 1) :][:_FIT_IMAGES], order[:scored])
    )
    links, unit = _possible_links(trunk, donor), max(flops(trunk), flops(donor))
    layers = layers_of(donor)
    affordable: list[int] = []
    for cut in reversed(layers_of(donor).cuts()):
        narrowest = [min(links[into], key=_width) for into in layers.read_across(cut)]
        if affordable and branch_flops(_branch(donor, cut, narrowest), trunk) > budget * unit:
            break
        affordable.append(cut)

    needed = sorted({into for cut in affordable for into in layers_of(donor).read_across(cut)})
    fits = _fit(trunk, donor, [link for into in needed for link in links[into]], fit)
    found: list[tuple[Branch, float]] = []
    for cut in affordable:
        chosen = [
            min(links[into], key=lambda link: fits[link].unexplained) for into in layers.read_across(cut)
        ]
        branch = _branch(donor, cut, chosen)
        for link, adaptor in zip(chosen, branch.adaptors, strict=True):
            fits[link].copy_to(adaptor.get_submodule("0"))
        compute = branch_flops(branch, trunk) / unit
        if compute <= budget or not found:
            found.append((branch, compute))
    residuals = _residuals(trunk, donor, [branch for branch, _ in found], held_out)
    return [Cut(*pair, residual) for pair, residual in zip(found, residuals, strict=True)]


def _width(link: Link) -> tuple[int, int]:
    return link.channels or (0, 0)


def _branch(donor: Detector, cut: int, links: Sequence[Link]) -> Branch:
    return Branch(copy.deepcopy(donor), cut, links).to(donor.device).eval()


def _possible_links(trunk: Detector, donor: Detector) -> dict[int, list[Link]]:
    """Link each of the donor's feature maps to each of the trunk's that has the nearest stride."""
    batch = blank(trunk)

    def shapes(detector: Detector) -> dict[int, tuple[int, int]]:
        """Return each map's channels, and the logarithm of its stride."""
        maps = layers_of(detector).maps(batch)
        if maps.keys() == detector.channels.keys():
            return {key: (level.shape[1], round(math.log2(key))) for key, level in maps.items()}
        return {
            key: (level.shape[1], round(math.log2(batch.pixels.shape[-1] / level.shape[-1])))
            for key, level in maps.items()
        }

    ours, links = {tap: shape for tap, shape in shapes(trunk).items() if tap in layers_of(trunk).taps()}, {}
    for into, (channels, level) in shapes(donor).items():
        nearest = min((own for _, own in ours.values()), key=lambda own: abs(own - level))
        links[into] = [
            Link(into=into, tap=tap, channels=(width, channels), coarser=2.0 ** (level - own))
            for tap, (width, own) in ours.items()
            if own == nearest
        ]
    return links


def _fit(trunk: Detector, donor: Detector, links: Sequence[Link], batches: PlainBatches) -> dict[Link, Fit]:
    regressions = {link: Regression() for link in links}
    for index in range(len(batches)):
        batch = batches[index].to(trunk.device)
        ours, theirs = layers_of(trunk).maps(batch), layers_of(donor).maps(batch)
        for link, regression in regressions.items():
            regression.add(link.adaptor()[1:](ours[link.tap]), theirs[link.into])
    return {link: regression.solve(_RIDGE) for link, regression in regressions.items()}


def _residuals(
    trunk: Detector, donor: Detector, branches: Sequence[Branch], batches: PlainBatches
) -> list[float]:
    totals = [0.0] * len(branches)
    for index in range(len(batches)):
        batch = batches[index].to(trunk.device)
        maps, own = layers_of(trunk).maps(batch), donor.features(batch)
        for number, branch in enumerate(branches):
            totals[number] += alignment_loss(branch(maps), own, batch).sum().item()
    return [total / len(batches.dataset) for total in totals]
