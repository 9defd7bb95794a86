import pytest

from tests.gpu.make_believe import A100, APPLE, T4


@pytest.fixture(scope="module", params=[A100, T4, APPLE], ids=["bf16", "fp16", "mps"])
def gpu(request):
    """Each kind of GPU, named by what sets it apart."""
    return request.param
