from functools import partial

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend
from torch.profiler import profile

from tests.detectors.batches import CLASSES, make_batch, small_detector
from tests.training import runs
from tgrd.common.errors import UserError
from tgrd.config.method import Afd
from tgrd.config.training import Runtime
from tgrd.method.progressive import FeatureDistillation
from tgrd.runtime.processes import single_world
from tgrd.training import fitting
from tgrd.training.compiling import compiled_features
from tgrd.training.objective import Objective
from tgrd.training.schedule import Schedule
from tgrd.training.watching import Training


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return runs.shapes(tmp_path_factory.mktemp("data"))


def run(objective, data, folder, **runtime):
    runtime = Runtime(device="cpu", resume_dir=str(folder), **runtime)
    settings = runs.SETTINGS.model_copy(update={"batch_size": 8, "image_size": (128, 128)})
    fitting.run_training(
        Training("run", Schedule(settings, 1), single_world(runtime), runtime), objective, data, 0
    )


def distillation(data):
    student, teacher = (small_detector("retinanet", data.classes, seed, norm="group") for seed in (0, 1))
    return FeatureDistillation(student, [teacher], Afd(adaptors="fitted"))


def with_peak(function, peaks):
    """Notes the most memory that torch's allocator holds during the call, over what it held before."""

    def measured(*arguments):
        with profile(profile_memory=True) as trace:
            result = function(*arguments)
        events = [event for event in trace.profiler.kineto_results.events() if event.name() == "[memory]"]
        changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
        peaks.append(torch.tensor(changes).cumsum(0).max().item())
        return result

    return measured


def test_fitting_adaptors_takes_no_more_memory_than_a_training_pass(data, tmp_path, monkeypatch):
    objective, peaks = distillation(data), []
    objective.prepare = with_peak(objective.prepare, peaks)
    monkeypatch.setattr(fitting, "train", with_peak(fitting.train, peaks))
    run(objective, data, tmp_path, accumulate=4)
    preparing, training = peaks
    assert 0 < preparing <= training


def test_adaptors_fitted_in_parts_are_those_of_whole_batches(data, tmp_path, monkeypatch):
    monkeypatch.setattr(fitting, "train", lambda *_: None)
    whole, parts = distillation(data), distillation(data)
    run(whole, data, tmp_path)
    run(parts, data, tmp_path, accumulate=2)
    torch.testing.assert_close(parts.adaptors.state_dict(), whole.adaptors.state_dict(), rtol=0, atol=1e-3)


def test_a_run_names_its_hardware_and_explains_a_lack_of_memory(data, tmp_path, capsys):
    class TooLarge(Objective):
        def forward(self, *_):
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")

    with pytest.raises(UserError, match=r"ran out of memory. Double runtime.accumulate"):
        run(TooLarge(small_detector("fcos", data.classes)), data, tmp_path)
    assert "on cpu, fp32, 1 process\n" in capsys.readouterr().err


def test_twenty_batches_of_mixed_sizes_compile_at_most_four_graphs(monkeypatch):
    counter, detector = CompileCounterWithBackend("aot_eager"), small_detector("retinanet", CLASSES)
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=counter, fullgraph=True))
    sizes = torch.randint(40, 200, (19, 2, 2), generator=torch.Generator().manual_seed(0)).tolist()
    batches = [make_batch(pair) for pair in [[(96, 96), (96, 96)], *sizes]]
    with compiled_features([detector], is_mixed=True):
        compiled = [detector.features(batch) for batch in batches]
    assert 1 <= counter.frame_count <= 4
    torch.testing.assert_close(compiled, [detector.features(batch) for batch in batches])
