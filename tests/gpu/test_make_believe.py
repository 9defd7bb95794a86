"""The make-believe GPU itself: planted mistakes are refused, and what a real GPU allows is not."""

import contextlib
import copy
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader

from tests.gpu.make_believe import A100, APPLE, T4, make_believe

pytestmark = pytest.mark.slow
INDEX = torch.tensor([0, 1])


def kind():
    return "cuda" if torch.cuda.is_available() else "mps"


def gpu(*shape):
    return torch.ones(shape, device=kind())


def cpu(*shape):
    return torch.ones(shape)


class ForgotItsBuffer(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = torch.ones(3)

    def forward(self, values):
        return values * self.scale


def in_thread(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def in_worker(work):
    return list(DataLoader([0], num_workers=1, collate_fn=lambda _: work()))


def two_steps(fused=True, spoil=lambda state: None):
    """Train in fp16 with loss scaling and clipping. `spoil` changes the optimiser's state in between."""
    layer = nn.Conv2d(3, 4, 3).to(kind(), memory_format=torch.channels_last)
    optimizer = torch.optim.AdamW(layer.parameters(), fused=fused)
    scaler = torch.amp.GradScaler(kind(), enabled=kind() == "cuda", init_scale=1)
    for _ in range(2):
        with torch.autocast(kind(), torch.float16):
            maps = layer(gpu(1, 3, 5, 5))
            loss = maps.sum()
        scaler.scale(loss).backward()
        scaler.unscale_(optimizer)
        nn.utils.clip_grad_norm_(layer.parameters(), 1)
        scaler.step(optimizer)
        scaler.update()
        assert (maps.dtype, loss.dtype) == (torch.float16, torch.float32)
        assert layer.weight.grad.device.type == kind()
        spoil(optimizer.state[layer.weight])


def under_autocast(work):
    with torch.autocast(kind(), torch.float16):
        return work()


MISTAKES = {
    "adding across devices": lambda: gpu(3) + cpu(3),
    "numpy": lambda: gpu(3).numpy(),
    "asarray": lambda: np.asarray(gpu(3)),
    "a tensor that is no buffer": lambda: ForgotItsBuffer().to(kind())(gpu(3)),
    "a model left behind": lambda: nn.Linear(3, 3)(gpu(3)),
    "a copied model": lambda: copy.deepcopy(nn.Linear(3, 3).to(kind()))(cpu(3)),
    "GPU indices into the CPU": lambda: cpu(3)[INDEX.to(kind())],
    "stacking scalars": lambda: torch.stack([gpu(), cpu()]),
    "writing to a CPU scalar": lambda: cpu().add_(gpu()),
    "a GPU scalar": lambda: gpu() * cpu(3),
    "scattering CPU values": lambda: gpu(3).__setitem__(INDEX, cpu(2)),
    "joining an empty tensor": lambda: torch.cat([gpu(3), cpu(0)]),
    "a CPU generator": lambda: torch.randn(3, device=kind(), generator=torch.Generator()),
    "a CPU generator in place": lambda: gpu(3).normal_(generator=torch.Generator()),
    "index_select": lambda: gpu(3).index_select(0, INDEX),
    "equal": lambda: gpu(3).equal(cpu(3)),
    "a CPU mask": lambda: gpu(3).masked_fill(cpu(3).bool(), 0),
    "a CPU condition": lambda: torch.where(cpu(3).bool(), gpu(3), gpu(3)),
    "a product of integers": lambda: gpu(2, 2).long() @ gpu(2, 2).long(),
    "a view": lambda: gpu(3, 3)[1:].T.numpy(),
    "one of several results": lambda: gpu(3).max(0).values.numpy(),
    "new_zeros": lambda: gpu(3).new_zeros(3) + cpu(3),
    "zeros_like": lambda: torch.zeros_like(gpu(3)) + cpu(3),
    "type_as": lambda: cpu(3).type_as(gpu(3)).numpy(),
    "pickling": lambda: pickle.dumps(gpu(3)),
    "pinning": lambda: gpu(3).pin_memory(),
    "a CPU gradient": lambda: setattr(gpu(3), "grad", cpu(3)),
    "in a thread": lambda: in_thread(lambda: gpu(3) + cpu(3)),
    "in a loader's worker": lambda: in_worker(lambda: gpu(3).cpu()),
    "state in another layout": lambda: two_steps(
        spoil=lambda state: state.update(exp_avg=state["exp_avg"].contiguous())
    ),
    "state on the CPU": lambda: two_steps(False, lambda state: state.update(exp_avg=state["exp_avg"].cpu())),
    "a fused step on the CPU": lambda: two_steps(spoil=lambda state: state.update(step=state["step"].cpu())),
}
CUDA_MISTAKES = {
    "two GPUs": lambda: gpu(3) + torch.ones(3, device="cuda:1"),
    "a GPU that is not there": lambda: cpu(3).to("cuda:2"),
    "NCCL from the CPU": lambda: torch.distributed.all_reduce(cpu(3)),
    "unsafe autocast": lambda: under_autocast(lambda: functional.binary_cross_entropy(gpu(3), gpu(3))),
}
MPS_MISTAKES = {
    "double": lambda: gpu(3).double(),
    "NumPy's doubles": lambda: torch.from_numpy(np.ones(3)).to("mps"),
    "cuda by name": lambda: cpu(3).cuda(),
}
ALLOWED = {
    "a CPU scalar": lambda: (gpu(3) + cpu(), cpu() * gpu(3), torch.where(gpu(3).bool(), cpu(), gpu(3))),
    "CPU indices": lambda: (gpu(3)[INDEX], gpu(3)[[0, 1]], gpu(3)[cpu(3).bool()], gpu(4).tensor_split(INDEX)),
    "a GPU scalar as an index": lambda: cpu(3)[INDEX.to(kind())[0]].numpy(),
    "reading": lambda: (gpu(3).cpu().numpy(), gpu(3).tolist(), torch.tensor([gpu(), gpu()]).numpy()),
    "copying": lambda: (gpu(3).copy_(cpu(3)), cpu(3).copy_(gpu(3)).numpy()),
    "copying into a slice": lambda: (gpu(3).__setitem__(slice(2), cpu(2)), cpu(3).__setitem__(0, gpu())),
    "scattering a number": lambda: gpu(3).__setitem__(INDEX, 1.0),
    "borrowing a shape": lambda: (cpu(1).expand_as(gpu(3)).numpy(), torch.zeros_like(gpu(3), device="cpu")),
    "new_tensor": lambda: gpu(3).new_tensor([1.0]) + gpu(1),
    "a model moved back": lambda: nn.Linear(3, 3).to(kind()).cpu()(cpu(3)).detach().numpy(),
    "loading CPU weights": lambda: nn.Linear(3, 3).to(kind()).load_state_dict(nn.Linear(3, 3).state_dict()),
    "the original stays": lambda: (INDEX.to(kind()), torch.as_tensor(INDEX, device=kind()), INDEX.numpy()),
    "training": lambda: two_steps(fused=False),
}
CUDA_ALLOWED = {
    "fused training": two_steps,
    "double": lambda: gpu(3).double(),
    "pinned batches": lambda: [row.cuda() for row in DataLoader([cpu(2)], pin_memory=True, num_workers=1)],
}


def cases(hardware, works):
    return [pytest.param(hardware, work, id=f"{hardware.kind}: {name}") for name, work in works.items()]


@pytest.mark.parametrize(
    ("hardware", "mistake"),
    cases(replace(A100, count=2), MISTAKES | CUDA_MISTAKES) + cases(APPLE, MISTAKES | MPS_MISTAKES),
)
def test_a_planted_mistake_is_refused(hardware, mistake):
    with make_believe(hardware) as machine:
        with pytest.raises((RuntimeError, TypeError), match=hardware.name):
            mistake()
        assert machine.take_refusals()


@pytest.mark.parametrize(("hardware", "work"), cases(A100, ALLOWED | CUDA_ALLOWED) + cases(APPLE, ALLOWED))
def test_what_a_gpu_allows_is_not_refused(hardware, work):
    with make_believe(hardware) as machine:
        work()
        assert machine.peak and not machine.take_refusals()


def test_a_refusal_that_is_caught_still_fails_and_the_gpu_is_gone_afterwards():
    with pytest.raises(AssertionError, match="NumPy"), make_believe(T4), contextlib.suppress(RuntimeError):
        gpu(3).numpy()
    assert "make-believe" not in (torch.cuda.get_device_name() if torch.cuda.is_available() else "")


@pytest.mark.parametrize(("hardware", "wanted"), [(A100, 2.0), (T4, 2 + 2**-11)])
def test_only_ampere_rounds_a_convolution_to_tf32(hardware, wanted):
    with make_believe(hardware):
        assert functional.conv2d(gpu(1, 2, 1, 1) + 2**-12, gpu(1, 2, 1, 1)).item() == wanted


def test_fp16_overflows_where_bf16_does_not():
    with make_believe(A100):
        for half, is_finite in ((torch.float16, False), (torch.bfloat16, True)):
            with torch.autocast("cuda", half):
                assert (300 * gpu(1, 1) @ (300 * gpu(1, 1))).isfinite().item() == is_finite


def test_memory_runs_out_and_comes_back():
    with make_believe(replace(T4, memory=1000)):
        held = gpu(200)
        with pytest.raises(torch.OutOfMemoryError):
            gpu(200)
        del held
        assert gpu(200).is_cuda and torch.cuda.max_memory_allocated() == 800


def test_a_child_process_has_the_gpu_unless_it_is_exclusive_and_held():
    script = "import torch; print(torch.ones(1, device='cuda:1').device); torch.ones(1, device='cuda:0')"
    with make_believe(replace(T4, count=2, is_exclusive=True)) as machine:
        gpu(1)
        child = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
        assert child.stdout == "cuda:1\n" and "cuda:0 is busy" in machine.take_refusals()
