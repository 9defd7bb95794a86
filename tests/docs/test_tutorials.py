"""The tutorials' commands, in their order and at a small size."""

import json
import shlex
from pathlib import Path

import pytest

from tests.docs.pages import blocks, commands
from tests.importing.cases import NAMES, draw_dataset, run_without_tgrd
from tests.merging.made_up import lively
from tests.projects.running import read, shell
from tests.running.projects import status, study, trained
from tests.running.slurm_cluster import cluster, why_unavailable
from tests.shared_data import ROOT
from tgrd.cli import main
from tgrd.config.params import load_params
from tgrd.config.society import Generated
from tgrd.data.shapes import generate
from tgrd.merging.models.stock_file import write_ultralytics

STUDY, TWO_YOLOS = ROOT / "docs/tutorials/study.md", ROOT / "docs/tutorials/two-yolos.md"


class Reader:
    """Types a tutorial's commands, with some words replaced, and keeps what each printed."""

    def __init__(self, monkeypatch, capsys):
        self._monkeypatch, self._capsys = monkeypatch, capsys
        self.printed = []

    def type(self, lines, replacements=None):
        for line in lines:
            words = shlex.split(" ".join((replacements or {}).get(word, shlex.quote(word)) for word in line))
            if words[0] == "cd":
                self._monkeypatch.chdir(words[1])
            elif words[0] == "tgrd":
                assert main(words[1:]) == 0, shlex.join(words)
                self.printed.append(self._capsys.readouterr().out)
            else:
                self.printed.append(shell(Path.cwd(), shlex.join(words)))


@pytest.fixture
def reader(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Reader(monkeypatch, capsys)


def parts_of_the_study():
    """Return the commands in the clone, those that make the small project, its runs, and those on COCO."""
    lines = commands(STUDY)
    assert lines[:2] == [["make", "repro"], ["source", ".venv/bin/activate"]]
    small, coco = (place for place, words in enumerate(lines) if words[:2] == ["tgrd", "init"])
    runs = next(place for place, words in enumerate(lines) if "--dry-run" in words) + 1
    return lines[2:small], lines[small:runs], lines[runs:coco], lines[coco:]


@pytest.mark.slow
def test_the_study_goes_from_a_clone_to_a_comparison_over_seeds(reader, tmp_path, monkeypatch):
    """The project and its dry run are real. What trains is a stand-in, whose AP is 5 plus the seed."""
    in_clone, planning, running, _ = parts_of_the_study()
    clone = study(tmp_path / "clone")
    monkeypatch.chdir(clone)
    reader.type([["tgrd", "run"], *in_clone], {"git": "git -c user.name=a -c user.email=a@example.com"})
    assert load_params().reciprocal.lambda_glob == 0

    reader.type(planning)
    (dry_run,) = (block for block in blocks(STUDY, "text") if "Estimated cost" in block)
    for line in dry_run.splitlines():
        assert line.rpartition("  ")[2].strip("…") in reader.printed[-1]  # the names hold a hash of the code

    monkeypatch.chdir(clone)
    reader.type(running, {"seed=0,1,2": "seed=0,1"})
    assert "Combinations: 4 done." in reader.printed[-2] and "within noise" in reader.printed[-1]
    assert trained(clone) == ["control", "control", "expert"]


@pytest.mark.slow
@pytest.mark.xdist_group("slurm")
@pytest.mark.skipif(bool(why_unavailable()), reason=str(why_unavailable()))
def test_the_coco_preset_is_submitted_to_slurm_and_widened(reader, tmp_path, monkeypatch):
    """The jobs are held, since a ResNet-50 is too slow here. For that reason the doctor tries one family."""
    generate(Generated(train=16, val=4, size=32, forms=3, colours=3), data := tmp_path / "coco")
    (weights := tmp_path / "resnet50.pth").touch()
    (tmp_path / "clone").mkdir()
    monkeypatch.chdir("clone")
    replacements = {
        "/data/coco": shlex.join([str(data), "--weights", str(weights)]),
        "--partition=gpu": "--partition=all",
        "--gpus-per-node=4": "--gpus-per-node=2",
        "--mem=64G": "--hold",
        "doctor": "doctor --device cpu --family fcos",
    }
    with cluster() as variables:
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        replacements["srun"] = shlex.join(["env", *map("=".join, variables.items()), "srun"])
        *submitting, widening = parts_of_the_study()[-1]
        reader.type(submitting, replacements)
        stages = status(Path.cwd())["stages"]
        assert {stage["state"] for stage in stages.values()} == {"queued"}
        assert [name for name in stages if name.startswith("control")] == ["control@retinanet-avg_fpn"]
        reader.type([["tgrd", "cancel"], widening], replacements)
    assert list(load_params().carriers) == ["retinanet", "faster_rcnn"]


def test_two_yolos_become_one_file_that_runs_without_tgrd(reader, tmp_path):
    write_ultralytics(lively("yolo", ["person", "car"]), Path("yolov8n.pt"))
    write_ultralytics(lively("yolo", NAMES), Path("hogs.pt"))
    draw_dataset(Path("hogs/train"), count=36).unlink()
    draw_dataset(Path("hogs/valid"), count=4).unlink()
    names = json.dumps(NAMES)
    Path("hogs/data.yaml").write_text(f"train: train/images\nval: valid/images\nnames: {names}\n")

    reader.type(commands(TWO_YOLOS), {"256": "64 --epochs 1 --method graft"})
    merged = read(tmp_path, "merged/merge.json")
    assert read(tmp_path, "joined/merge.json")["method"] == "join" and merged["method"] == "graft"
    assert [entry["measure"] for entry in merged["classes"].values()] == ["unchanged"] * 2 + ["AP"] * 3
    assert len(list(Path("predictions/drawn").iterdir())) == 4 and Path("merged.onnx").exists()
    (script,) = blocks(TWO_YOLOS, "python")
    assert run_without_tgrd(script, tmp_path).count("'person'") > 0
