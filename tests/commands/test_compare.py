import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from dvc.repo import Repo

from tgrd.cli import main

FINAL, JOINT = "carriers.c.final.AP", "carriers.c.controls.joint.AP"
STAGE = """
import json, pathlib, sys
seed, weight = int(sys.argv[1]), float(sys.argv[2])
carrier = {"final": {"AP": [50, 55, 60][seed] + weight * [1.0, 1.1, 1.2][seed]}, "order": "a b"}
carrier["controls"] = {"joint": {"AP": [52, 54, 60][seed]}}
pathlib.Path("reports/metrics").mkdir(parents=True, exist_ok=True)
pathlib.Path("reports/metrics/summary.json").write_text(json.dumps({"carriers": {"c": carrier}}))
"""


def write_project(folder, seed, weight, run=True):
    folder.mkdir(exist_ok=True)
    (folder / "params.yaml").write_text(f"seed: {seed}\nafd:\n  weight: {weight}\n")
    if run:
        subprocess.run([sys.executable, "-S", "-c", STAGE, str(seed), str(weight)], cwd=folder, check=True)
    return str(folder)


def compared(capsys, *arguments):
    capsys.readouterr()
    assert main(["compare", *arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)["groups"]


def refused(capsys, *arguments):
    assert main(["compare", *arguments]) == 1
    return capsys.readouterr().err


@pytest.mark.slow
def test_real_dvc_experiments(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("GIT_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("DVC_NO_ANALYTICS", "1")
    write_project(tmp_path, 0, 2, run=False)
    Path("stage.py").write_text(STAGE)
    stage = {"cmd": shlex.quote(sys.executable) + " -S stage.py ${seed} ${afd.weight}"}
    stage["metrics"] = [{"reports/metrics/summary.json": {"cache": False}}]
    Path("dvc.yaml").write_text(json.dumps({"stages": {"report": stage}}))
    for command in ("init -q", "config user.name test", "config user.email test@example.com"):
        subprocess.run(["git", *command.split()], check=True)
    with Repo.init() as repo, repo.config.edit() as config:
        config["core"].update(check_update=False, analytics=False)
    subprocess.run(["git", "add", "."], check=True)
    subprocess.run(["git", "commit", "-qm", "start"], check=True)
    with Repo() as repo:
        for name, seed, weight in [("off0", 0, 0), ("off1", 1, 0), ("on0", 0, 2), ("on1", 1, 2)]:
            repo.experiments.run(name=name, params=[f"seed={seed}", f"afd.weight={weight}"])
        repo.experiments.run(name="waiting", params=["seed=2"], queue=True)

    on, off = compared(capsys)  # the commit's own parameters are the baseline
    assert on["runs"] == [{"name": "on0", "seed": 0}, {"name": "on1", "seed": 1}]
    assert off["parameters"] == {"afd.weight": 0}
    assert off["against_baseline"][FINAL]["mean"] == pytest.approx(-2.1)

    assert "on1" in refused(capsys, "onn1")
    subprocess.run(["git", "commit", "-qam", "move on"], check=True)
    (earlier,) = compared(capsys, "off1")
    assert earlier["metrics"][FINAL]["mean"] == 55


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    return {(w, seed): write_project(root / f"w{w} s{seed}", seed, w) for w in (0, 1) for seed in range(3)}


def test_pairing_finds_a_gain_smaller_than_the_spread(folders, capsys):
    shuffled = [folders[key] for key in [(1, 2), (0, 0), (0, 1), (1, 0), (0, 2), (1, 1), (0, 0)]]
    off, on = compared(capsys, *shuffled, "--baseline", folders[0, 1])
    assert off["metrics"][FINAL] == {"seeds": 3, "mean": 55, "sd": 5, "min": 50, "max": 60}
    gain = on["against_baseline"][FINAL]
    assert gain["interval"] == pytest.approx([1.1 - 0.24841, 1.1 + 0.24841], abs=1e-5)  # 4.3027 · 0.1 / √3
    assert gain["verdict"] == "higher"
    assert on["against_baseline"][JOINT]["verdict"] == "within noise"
    assert off["against_controls"][JOINT]["mean"] == pytest.approx(-1 / 3)
    assert off["against_controls"][JOINT]["verdict"] == "within noise"

    assert main(["compare", *shuffled]) == 0
    text = capsys.readouterr().out
    assert "Group 2: afd.weight=0" in text
    assert "-1.10 (-1.35 to -0.85, 3 seeds): lower" in text


@pytest.mark.parametrize(("seed", "verdict"), [(0, "one seed cannot tell"), (1, "no seed in common")])
def test_too_few_seeds(folders, capsys, seed, verdict):
    arguments = [folders[0, 0], folders[1, seed], "--metric", "*.final.AP"]
    _, on = compared(capsys, *arguments)
    assert list(on["metrics"]) == [FINAL]
    assert on["against_baseline"][FINAL]["verdict"] == verdict
    assert main(["compare", *arguments]) == 0
    assert verdict in capsys.readouterr().out


def test_mistakes(folders, tmp_path, capsys):
    assert FINAL in refused(capsys, folders[0, 0], "--metric", "carriers.c.final.Ap")
    assert "--baseline other" in refused(capsys, folders[0, 0], "--baseline", "other")
    assert "dvc repro" in refused(capsys, write_project(tmp_path / "unrun", 0, 0, run=False))
    write_project(tmp_path / "edited", 0, 1)
    edited = write_project(tmp_path / "edited", 0, 0, run=False)
    assert "same parameters and seed" in refused(capsys, folders[0, 0], edited)
    lock = {"stages": {"report": {"params": {"params.yaml": {"afd": {"weight": 1}}}}}}
    Path(edited, "dvc.lock").write_text(json.dumps(lock))
    assert "afd.weight changed since the run" in refused(capsys, edited)
