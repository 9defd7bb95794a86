import errno
import hashlib
import itertools
import shutil
from dataclasses import replace

import pytest
import torch

from tests.projects.running import run_here, shell, small_project
from tests.source_dependencies import ROOT
from tests.training import runs
from tgrd.config.method import Afd
from tgrd.method.progressive import FeatureDistillation
from tgrd.training.optimizer import Optimizer
from tgrd.training.resume import Checkpoint, checkpoint_name, fingerprint, note_model


@pytest.mark.slow
def test_ten_kills_change_no_bit_and_redo_at_most_one_interval_each(tmp_path):
    shell(ROOT, f"python -m tests.training.runs kill {tmp_path}")
    (whole, whole_curve), (killed, curve) = (
        torch.load(tmp_path / f"{name}.result") for name in ("whole", "killed")
    )
    assert all(torch.equal(whole[name], killed[name]) for name in whole)
    assert curve == whole_curve
    steps = [int(step) for step in (tmp_path / "killed.log").read_text().split()]
    redone = [before + 1 - after for before, after in itertools.pairwise(steps)]
    assert 0 < max(redone) <= runs.CHECKPOINT_EVERY
    assert [path.name for path in (tmp_path / "killed").iterdir()] == ["killed.finished"]


def test_a_resumed_stage_keeps_its_trained_adaptors_and_not_the_refitted_ones(tmp_path, monkeypatch, capsys):
    changes = {"progressive": {"afd": {"adaptors": "fitted"}}, "runtime": {"checkpoint_seconds": 0}}
    project = small_project(tmp_path / "project", changes, experts=["t1"])
    for stage in ("generate", "dataset", "partition", "expert", "carrier", "idtd", "plan", "label", "prog"):
        run_here(project, stage)
    model = project / "models/carriers/step1/retinanet.safetensors"
    whole, step = model.read_bytes(), Optimizer.step
    model.unlink()
    shutil.rmtree(project / ".resume")

    def interrupted(self, number, lr):
        if number == 2:
            raise KeyboardInterrupt
        step(self, number, lr)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Optimizer, "step", interrupted)
        run_here(project, "progressive")
    run_here(project, "progressive")
    assert "resuming after step 2" in capsys.readouterr().err
    assert model.read_bytes() == whole


def test_a_full_disk_leaves_the_last_good_checkpoint(tmp_path, monkeypatch, capsys):
    checkpoint = Checkpoint(tmp_path, "run")
    checkpoint.save({"step": 1})

    def fill_the_disk(state, file):
        file.write(b"the first half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(torch, "save", fill_the_disk)
    checkpoint.save({"step": 2})
    checkpoint.save({"step": 3}, finished=True)
    assert checkpoint.load() == {"step": 1}
    assert "No space left" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["run.pt"]


@pytest.mark.parametrize("size", [0, 5, 300])
def test_a_damaged_checkpoint_is_not_used(tmp_path, size):
    Checkpoint(tmp_path, "run").save({"step": torch.zeros(100)})
    (tmp_path / "run.pt").write_bytes((tmp_path / "run.pt").read_bytes()[:size])
    assert Checkpoint(tmp_path, "run").load() is None


def test_other_parameters_data_teachers_or_code_have_another_fingerprint(tmp_path):
    data, code = runs.shapes(tmp_path), tmp_path / "code.py"

    def print_of(afd=1.0, data=data, nudge=0.0, source="a"):
        base = runs.objective_of("progressive", "fcos", "gfl", data.classes)
        next(base.teachers[0].parameters()).add_(nudge)
        objective = FeatureDistillation(base.student, base.teachers, Afd(weight=afd))
        code.write_text(source)
        return fingerprint(objective, data, [objective, *objective.teachers], [code])

    changes = [{"afd": 2}, {"nudge": 1e-3}, {"source": "b"}]
    changes += [
        {"data": replace(data, boxes=data.boxes + 1)},
        {"data": replace(data, digests=data.digests + 1)},
    ]
    assert print_of() == print_of()
    assert len({print_of(), *(print_of(**change) for change in changes)}) == 6


def test_a_finished_state_stays_until_dvc_has_recorded_its_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for key in ("experts/t1", "experts/t1-b", "experts/t2"):
        Checkpoint(tmp_path, checkpoint_name(key, "old")).save({}, finished=True)
        (tmp_path / "model").write_text(key)
        note_model(tmp_path, key, tmp_path / "model")
    (tmp_path / "dvc.lock").write_text(f"md5: {hashlib.md5(b'experts/t2').hexdigest()}")
    Checkpoint(tmp_path, checkpoint_name("experts/t1", "new")).tidy()
    assert [path.name for path in tmp_path.glob("*.finished")] == ["experts-t1-b-old.finished"]
