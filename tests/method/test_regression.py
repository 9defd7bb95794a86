import numpy as np
import pytest
import torch

from tgrd.method.regression import Regression


def test_batches_with_padding_give_numpys_least_squares():
    torch.manual_seed(0)
    source, valid = torch.randn(6, 3, 5, 4) + 2, torch.rand(6, 1, 5, 4) > 0.3
    target = torch.nn.Conv2d(3, 2, 1)(source).detach() + 0.3 * torch.randn(6, 2, 5, 4)
    regression = Regression()
    for rows in (slice(0, 2), slice(2, 6)):
        regression.add(source[rows], target.where(valid, 99)[rows], valid[rows])
    fit = regression.solve(1e-9)

    x, y = (maps.permute(0, 2, 3, 1)[valid[:, 0]].numpy() for maps in (source, target))
    solution, residuals, *_ = np.linalg.lstsq(np.c_[x, np.ones(len(x))], y)
    np.testing.assert_allclose(np.c_[fit.weight, fit.bias], solution.T, atol=1e-4)
    assert fit.unexplained == pytest.approx(residuals.sum() / (len(y) * y.var(0).sum()), abs=1e-4)
