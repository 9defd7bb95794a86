"""The doctor's sums and cures, from measurements that are given to it."""

import time
from dataclasses import replace
from itertools import repeat

import pytest
import torch

from tests.made_up import noise_batch
from tests.projects.running import run_here, small_project
from tgrd.config.params import load_params
from tgrd.data import shared_memory
from tgrd.detectors.model_file import load
from tgrd.diagnosis import capacity, pipeline
from tgrd.diagnosis.rehearsal import Outcome
from tgrd.diagnosis.stopwatch import Measured, Measurement, stopwatch
from tgrd.runtime.processes import World

GIB = 2**30
FINE = Measurement(10 * GIB, 40 * GIB, rate=20, loader_rate=1000, workers=8, batch_bytes=50 * 2**20)
FULL = "t1: the device ran out of memory."


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    changes = {"plan": {"order": ["t1", "t3"]}, "experts": {"t3": {"train": {"batch_size": 6}}}}
    return small_project(tmp_path_factory.mktemp("capacity") / "project", changes)


@pytest.fixture
def checked(project, tmp_path, monkeypatch):
    """Give a function that checks the project on GPUs whose jobs end as `outcome(accumulate)` says."""
    monkeypatch.chdir(project)
    training = pipeline.Workload(("expert", "t1"), load_params().train, images=1_440_000, flops=4)
    monkeypatch.setattr(pipeline, "read_data", lambda *_: None)
    monkeypatch.setattr(pipeline, "list_trainings", lambda *_: [replace(training, flops=1), training])

    def check(outcome, shared=8 * GIB):
        monkeypatch.setattr(capacity, "rehearse", lambda own, _: outcome(own.params.runtime.accumulate))
        monkeypatch.setattr(shared_memory, "free_bytes", lambda: shared)
        return {check.name.strip(): check for check in capacity.check_pipeline(load_params(), tmp_path)}

    return check


def test_the_stopwatch_tells_the_networks_time_from_the_loaders(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def loader():
        for batch in repeat(noise_batch([(32, 32)] * 4)):
            clock[0] += 0.1
            yield batch

    with pytest.raises(Measured) as end:
        for number, _ in enumerate(stopwatch(loader(), World(torch.device("cpu")), passes=2, limit=5)):
            clock[0] += 60 if number == 0 else 0.5  # the first step is slow
    found = end.value.measurement
    assert (found.rate, found.loader_rate) == pytest.approx((8, 40)) and found.batch_bytes == 4 * 3 * 32 * 32


def test_the_hours_count_the_images_that_the_run_then_trains_on(project, tmp_path, monkeypatch):
    monkeypatch.chdir(project)
    pipeline.read_data(load_params(), tmp_path)
    trainings = pipeline.list_trainings(load_params(), tmp_path)
    assert not (project / "data/partition").exists()
    seen = [load(file).history.images for file in run_here(project).glob("models/**/*.safetensors")]
    assert sorted(training.images for training in trainings) == sorted(seen)
    assert max(trainings, key=lambda training: training.step_flops).command[0] == "reciprocal"


def test_the_hours_are_the_networks_or_else_the_slower_loaders(checked):
    checks = checked(lambda _: [Outcome("0", [FINE]), Outcome("1", [FINE])])
    assert not any(check.cure for check in checks.values()) and "keeps up" in checks["Loader"].finding
    assert checks["GPU 1"].finding == "a peak of 10.0 GiB of 40.0 GiB, and 20.0 images a second"
    assert checks["Run time"].finding.startswith("about 25 hours")  # 20 hours, and a quarter of that
    checks = checked(lambda _: [Outcome("", [replace(FINE, loader_rate=10)])])
    assert "waits for 50%" in checks["Loader"].finding and "--cpus-per-task" in checks["Loader"].cure
    assert checks["Run time"].finding.startswith("about 80 hours")


def test_too_little_memory_fails_with_the_least_accumulation_that_fits(checked):
    checks = checked(
        lambda passes: [Outcome("0", [FINE]), Outcome("1", [FINE]) if passes >= 4 else Outcome("1", [], FULL)]
    )
    assert checks["Training"].has_failed and "runtime.accumulate to 4" in checks["Training"].cure
    (check,) = checked(lambda _: [Outcome("", [], FULL)]).values()
    assert check.has_failed and "lower train.image_size" in check.cure


def test_tight_memory_and_dockers_shared_memory_get_warnings(checked):
    checks = checked(lambda _: [Outcome("0", [replace(FINE, peak_bytes=38 * GIB)])], shared=64 * 2**20)
    assert [name for name, check in checks.items() if check.verdict != "ok"] == ["GPU 0", "Shared memory"]
    assert "--shm-size" in checks["Shared memory"].cure and "1.2 GiB" in checks["Shared memory"].finding
    assert not any(check.has_failed for check in checks.values())


def test_the_one_gpu_that_fails_is_named(checked):
    checks = checked(
        lambda _: [Outcome("0", [FINE]), Outcome("1", [], "RuntimeError: uncorrectable ECC error")]
    )
    assert list(checks) == ["Training, GPU 1"] and "ECC" in checks["Training, GPU 1"].finding


def test_data_that_is_not_there_is_one_failed_check(tmp_path, monkeypatch):
    monkeypatch.chdir(small_project(tmp_path / "project", {"datasets": {"main": {"path": "data/absent"}}}))
    (check,) = capacity.check_pipeline(load_params(), tmp_path)
    assert check.has_failed and "data/absent" in check.finding
