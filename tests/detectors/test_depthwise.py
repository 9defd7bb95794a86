import copy

import pytest
import torch
from timm.layers import Conv2dSame

from tgrd.detectors.parts.depthwise import speed_up_depthwise


@pytest.mark.parametrize("kind", [torch.nn.Conv2d, Conv2dSame])
@pytest.mark.parametrize(("kernel", "stride", "bias"), [(3, 1, True), (5, 2, False), ((3, 7), (2, 1), False)])
def test_outputs_and_gradients_are_torchs(kind, kernel, stride, bias):
    torch.manual_seed(0)
    stock = kind(6, 6, kernel, stride, padding=(1, 2), groups=6, bias=bias)
    ours, results = copy.deepcopy(stock), []
    speed_up_depthwise(ours)
    assert type(ours) is not kind
    maps = torch.randn(2, 6, 9, 8, requires_grad=True)
    for conv in (stock, ours):
        output = conv(maps)
        results.append([output, *torch.autograd.grad(output.square().sum(), [maps, *conv.parameters()])])
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-5)
