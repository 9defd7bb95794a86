"""Two processes, played in turn by one, must give the gradient of one process on the whole batch."""

import pytest
import torch
import torch.distributed as dist

from tests.detectors.batches import FAMILIES, make_batch, small_detector
from tests.detectors.contract import total_loss


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("counts", [(4, 1), (1, 0), (0, 0)])
@pytest.mark.parametrize(("variant", "second_size"), [("v1", (64, 64)), ("mmdetection", (90, 30))])
def test_mean_gradient_is_that_of_the_global_batch(family, counts, variant, second_size, monkeypatch):
    detector = small_detector(family, norm="group", rpn_samples=16, roi_samples=8, variant=variant)
    parameters, sizes = list(detector.parameters()), [(64, 64), second_size]
    wanted = torch.autograd.grad(total_loss(detector, make_batch(sizes, counts)), parameters)

    shards = [make_batch([sizes[rank]], count, seed=rank, beside=sizes) for rank, count in enumerate(counts)]
    sent = []
    monkeypatch.setattr(dist, "is_initialized", lambda: True)
    monkeypatch.setattr(dist, "get_world_size", lambda: 2)
    monkeypatch.setattr(dist, "all_reduce", lambda totals: sent.append(totals.clone()))
    for shard in shards:
        total_loss(detector, shard)
    monkeypatch.setattr(dist, "all_reduce", lambda totals: totals.copy_(sum(sent)))
    found = torch.autograd.grad(sum(total_loss(detector, shard) for shard in shards) / 2, parameters)
    for mine, whole in zip(found, wanted, strict=True):
        assert (mine - whole).norm() <= 2e-3 * whole.norm() + 1e-8
