import copy

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from tgrd.config.training import Train
from tgrd.training.optimizer import Optimizer

CPU = torch.device("cpu")


@pytest.fixture
def soiled_memory():
    """Memory that is not initialised then holds NaN."""
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("kind", ["sgd", "adamw"])
@pytest.mark.parametrize("clip", [None, 0.5])
@pytest.mark.parametrize("resumes", [False, True])
def test_fp16_after_an_overflowing_first_step_equals_torchs_plain_optimiser(
    soiled_memory, kind, clip, resumes
):
    settings, layer = Train(optimizer=kind, clip=clip, lr=0.1), torch.nn.Linear(8, 4)
    twin, inputs = copy.deepcopy(layer), torch.randn(5, 8)
    ours = Optimizer(layer, settings, CPU, torch.float16)
    shared = {"lr": 0.1, "weight_decay": settings.weight_decay, "foreach": False}
    if kind == "sgd":
        plain = torch.optim.SGD(twin.parameters(), momentum=0.9, **shared)
    else:
        plain = torch.optim.AdamW(twin.parameters(), **shared)

    ours.backward(layer(inputs).sum() * torch.inf)
    ours.step(0, 0.1)
    if resumes:
        state, ours = ours.state_dict(), Optimizer(layer, settings, CPU, torch.float16)
        ours.load_state_dict(state)
    for step in range(1, 5):
        ours.backward(layer(inputs).square().mean())
        ours.step(step, 0.1)
        twin(inputs).square().mean().backward()
        torch.nn.utils.clip_grad_norm_(twin.parameters(), clip or torch.inf)
        plain.step()
        plain.zero_grad()
    torch.testing.assert_close(layer.state_dict(), twin.state_dict())


def test_biases_take_their_own_rate_and_decay_also_after_resuming():
    module = torch.nn.Sequential(torch.nn.Conv2d(1, 1, 1), torch.nn.GroupNorm(1, 1))
    settings = Train(momentum=0, weight_decay=0.5, bias_lr=2, bias_decay=0)
    optimizer = Optimizer(module, settings, CPU, torch.float32)
    optimizer.load_state_dict(Optimizer(module, settings, CPU, torch.float32).state_dict())
    for parameter in module.parameters():
        parameter.grad = torch.ones_like(torch.nn.init.ones_(parameter))
    optimizer.step(0, 0.1)
    # As in MMDetection, a norm's bias loses its decay but keeps its rate.
    assert [one.item() for one in module.parameters()] == pytest.approx([0.85, 0.8, 0.85, 0.9])


@pytest.mark.parametrize("kind", ["sgd", "adamw"])
def test_a_step_runs_on_mps_tensors(kind):
    with FakeTensorMode():
        module = torch.nn.ParameterList([torch.empty(4, 3, device="mps"), torch.empty(4, device="mps")])
        optimizer = Optimizer(module, Train(optimizer=kind, clip=1, ema=0.9), module[0].device, torch.float32)
        for step in range(2):
            for parameter in module:
                parameter.grad = torch.empty(parameter.shape, device="mps")
            optimizer.step(step, 0.1)
    state = optimizer.state_dict()
    kept = [*state["average"], *(one for own in state["inner"]["state"].values() for one in own.values())]
    assert {tensor.device.type for tensor in kept if tensor.dim()} == {"mps"}
    assert all(parameter.grad is None for parameter in module)
