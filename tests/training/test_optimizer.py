import copy

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from tgrd.config.training import Train
from tgrd.training.muon import orthogonalised
from tgrd.training.objective import Objective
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
    assert [weight.item() for weight in module.parameters()] == pytest.approx([0.85, 0.8, 0.85, 0.9])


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
    kept = [
        *state["average"],
        *(tensor for own in state["inner"]["state"].values() for tensor in own.values()),
    ]
    assert {tensor.device.type for tensor in kept if tensor.dim()} == {"mps"}
    assert all(parameter.grad is None for parameter in module)


@pytest.mark.parametrize("shape", [(8, 72), (40, 12), (16, 16)])
def test_orthogonalising_keeps_the_singular_vectors_and_evens_out_their_values(shape):
    left, _, right = torch.linalg.svd(torch.randn(shape, generator=torch.manual_seed(0)), full_matrices=False)
    values = left.T @ orthogonalised(left * torch.logspace(0, -2, min(shape)) @ right) @ right.T
    assert values.diag().min() > 0.6 and values.diag().max() < 1.25
    torch.testing.assert_close(values, values.diag().diag(), atol=0.01, rtol=0)


class WithMuon(Objective):
    def by_muon(self):
        return {self.student.weight}


def test_muon_steps_as_torchs_own_after_an_overflow_and_a_resume():
    torch.manual_seed(0)
    settings, layer = Train(optimizer="adamw", weight_decay=0.1), torch.nn.Conv2d(4, 6, 3)
    weight, bias = (
        tensor.detach().clone().requires_grad_() for tensor in (layer.weight.flatten(1), layer.bias)
    )
    objective, inputs = WithMuon(layer).to(memory_format=torch.channels_last), torch.randn(32, 4, 3, 3)
    plain = [
        torch.optim.Muon([weight], 0.02, 0.1, momentum=0.9, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW([bias], 0.02, weight_decay=0.1),
    ]
    ours, start = Optimizer(objective, settings, CPU, torch.float16), weight.detach().clone()
    ours.backward(layer(inputs).sum() * torch.inf)
    ours.step(0, 0.02)
    for step in range(1, 5):
        ours.backward(layer(inputs).square().mean())
        ours.step(step, 0.02)
        state, ours = ours.state_dict(), Optimizer(objective, settings, CPU, torch.float16)
        ours.load_state_dict(state)
        (inputs.flatten(1) @ weight.T + bias).square().mean().backward()
        for stock in plain:
            stock.step()
            stock.zero_grad()
    assert (layer.weight.flatten(1) - weight).norm() < 0.05 * (start - weight).norm()  # torch's is in bf16
    torch.testing.assert_close(layer.bias, bias, atol=1e-3, rtol=0)
