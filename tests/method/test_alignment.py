import numpy as np
import pytest
import torch

from tests.made_up import noise_batch
from tgrd.common.errors import UserError
from tgrd.method.alignment import Adaptors, alignment_loss
from tgrd.method.progressive import average


def maps(batch, channels, strides=(8, 16)):
    height, width = batch.pixels.shape[-2:]
    return {
        stride: torch.randn(len(batch), channels, height // stride, width // stride) * 3 + 1
        for stride in strides
    }


def supplement(source, target, weights):
    """Supplement Eq. 2 to 6 for one unpadded image, channel by channel."""
    residual = elements = 0
    for stride, weight in weights.items():
        adapted = np.einsum("oc,chw->ohw", weight, source[stride])
        for ours, theirs in zip(adapted, target[stride], strict=True):
            a, b = ((z - z.mean()) / np.sqrt(z.var() + 1e-6) for z in (ours, theirs))
            residual, elements = residual + ((a - b) ** 2).sum(), elements + b.size
    return residual / elements


@pytest.mark.parametrize(
    "sizes", [[(64, 96), (64, 96)], [(64, 96), (33, 50), (40, 96)]], ids=["full", "padded"]
)
def test_equals_the_supplements_formula_on_each_image_alone(sizes):
    batch = noise_batch(sizes)
    source, target = maps(batch, 5, (4, 8, 16)), maps(batch, 7, (8, 16, 32))
    adaptors = Adaptors(dict.fromkeys(source, 5), dict.fromkeys(target, 7))
    weights = {
        int(key): conv.weight.detach().double().numpy()[..., 0, 0] for key, conv in adaptors.at.items()
    }
    assert list(weights) == [8, 16]

    def crop(features, image):
        height, width = sizes[image]
        return {
            s: f[image, :, : -(-height // s), : -(-width // s)].double().numpy() for s, f in features.items()
        }

    expected = [supplement(crop(source, image), crop(target, image), weights) for image in range(len(sizes))]
    assert alignment_loss(adaptors(source), target, batch).tolist() == pytest.approx(expected, rel=1e-5)


def test_padding_gets_no_gradient():
    batch = noise_batch([(64, 64), (32, 64)])
    source = maps(batch, 3, (8,))[8].requires_grad_()
    alignment_loss({8: source}, maps(batch, 3, (8,)), batch).sum().backward()
    assert not source.grad[1, :, 4:].any()
    assert source.grad[1, :, :4].all()


def test_scale_and_offset_do_not_matter_and_a_mirror_image_scores_four():
    batch = noise_batch([(64, 64)])
    target = maps(batch, 4)
    assert alignment_loss({s: 5 * f - 2 for s, f in target.items()}, target, batch).item() < 1e-8
    assert alignment_loss({s: -f for s, f in target.items()}, target, batch).item() == pytest.approx(
        4, abs=1e-4
    )


def test_foreground_weighting_is_a_weighted_mean_over_cells():
    batch = noise_batch([(64, 64)])  # its box holds the centres of the top left 3 × 3 cells
    source, target = maps(batch, 2, (8,)), maps(batch, 2, (8,))
    a, b = (torch.nn.functional.instance_norm(side[8], eps=1e-6)[0] for side in (source, target))
    weight = np.ones((2, 8, 8))
    weight[:, :3, :3] = 5
    expected = np.average((a - b).square().numpy(), weights=weight)
    assert alignment_loss(source, target, batch, foreground=5).item() == pytest.approx(expected, rel=1e-5)


def test_no_common_stride_is_explained():
    with pytest.raises(UserError, match="no scale in common"):
        Adaptors({4: 8}, {8: 8})


def test_maps_of_different_widths_are_averaged_where_each_has_the_channel():
    narrow, wide = torch.full((1, 1, 2, 2), 2.0), torch.full((1, 3, 2, 2), 6.0)
    assert average([narrow, wide])[0, :, 0, 0].tolist() == [4, 6, 6]
