import pytest
import torch

from tests.made_up import noise_batch
from tgrd.config.method import Idtd
from tgrd.method.idtd import score_table

CHANNELS = {"wide": {8: 6}, "narrow": {8: 3}, "noisy": {8: 3}}
PAIRS = [("wide", "narrow"), ("narrow", "wide"), ("wide", "noisy")]


def probe(seed, sizes=((96, 96), (96, 96), (64, 80))):
    """`narrow` is half of `wide`'s channels, and `noisy` has a correlation of 0.6 with them."""
    batches = []
    for number in range(12):
        batch = noise_batch(sizes, seed + number)
        wide = torch.randn(len(batch), 6, 12, 12)
        noisy = 0.6 * wide[:, :3] + 0.8 * torch.randn(len(batch), 3, 12, 12)
        gain = torch.rand(len(batch), 1, 1, 1) * 10 + 0.1
        batches.append(
            (batch, {"wide": {8: gain * wide + 3}, "narrow": {8: wide[:, :3]}, "noisy": {8: noisy}})
        )
    return lambda: batches


@pytest.mark.parametrize("fit", ["closed_form", "gradient"])
def test_scores_are_two_minus_twice_the_best_correlation(fit):
    settings = Idtd(fit=fit, steps=150, lr=0.05)
    table = score_table(CHANNELS, PAIRS, probe(0), probe(100), settings, torch.device("cpu"))
    assert table["wide"]["narrow"] == pytest.approx(0, abs=0.01)
    assert table["wide"]["noisy"] == pytest.approx(2 - 2 * 0.6, abs=0.03)
    assert table["narrow"]["wide"] == pytest.approx((0 + 2) / 2, abs=0.03)  # half of it cannot be explained


def test_the_score_comes_from_the_held_out_images():
    flipped = [(batch, {**maps, "narrow": {8: -maps["narrow"][8]}}) for batch, maps in probe(100)()]
    table = score_table(CHANNELS, PAIRS[:1], probe(0), lambda: flipped, Idtd(), torch.device("cpu"))
    assert table["wide"]["narrow"] == pytest.approx(4, abs=0.01)
