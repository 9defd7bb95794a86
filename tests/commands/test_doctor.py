import re

import pytest

from tests.projects.running import small_params
from tgrd.cli import main
from tgrd.detectors.faster_rcnn import roi_align
from tgrd.diagnosis import trials


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_it_checks_a_projects_settings_and_writes_nothing(tmp_path, capsys):
    (tmp_path / "src").mkdir()
    (tmp_path / "src/stage.py").touch()
    changes = {"runtime": {"device": "cpu"}, "train": {"precision": "bf16"}}
    (tmp_path / "params.yaml").write_text(small_params(changes))
    assert main(["doctor", "--family", "fcos"]) == 0
    shown = capsys.readouterr().out
    assert re.search(r"Driver .*\nDevice +cpu\nPrecision +bf16\nProcesses +1", shown)
    assert re.findall(r"(\w+ \w+) +ok", shown) == ["fcos fp32", "fcos bf16"]
    assert {path.name for path in tmp_path.iterdir()} == {"params.yaml", "src"}


def test_a_wrong_gradient_and_a_missing_kernel_are_found(monkeypatch, capsys):
    """Each family's first training is the CPU's, and the faults begin with its second."""
    train, pool, seen = trials.train_briefly, roi_align.roi_align, []

    def on_a_faulty_device(folder, family, **settings):
        seen.append(family)
        if seen.count("gfl") == 2:
            raise NotImplementedError("no kernel for aten::topk")
        return train(folder, family, **settings)

    def overcounted(*arguments):
        pooled = pool(*arguments)
        if len(seen) == 2 and pooled.requires_grad:
            pooled.register_hook(lambda gradient: 100 * gradient)
        return pooled

    monkeypatch.setattr(trials, "train_briefly", on_a_faulty_device)
    monkeypatch.setattr(roi_align, "roi_align", overcounted)
    assert main(["doctor", "--device", "cpu", "--family", "faster_rcnn", "--family", "gfl"]) == 1
    shown = capsys.readouterr()
    assert re.search(r"faster_rcnn fp32 +FAILED: .* \d{3,}\.\d% in weight changes", shown.out)
    assert re.search(r"gfl fp32 +FAILED: NotImplementedError: no kernel", shown.out)
    assert "2 of the checks failed" in shown.err and "--device cpu" in shown.err
