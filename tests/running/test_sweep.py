"""`tgrd run -S` on this machine, with real DVC and git."""

import contextlib
import json
import shutil

import pytest
from dvc.repo import Repo

from tests.projects.running import shell, small_project
from tests.running.projects import run, status, study, tgrd, trained
from tgrd.cli import main
from tgrd.running.copies import make_copy, save_experiment
from tgrd.running.experiments import take_snapshot
from tgrd.running.planning import Run, plan
from tgrd.running.sweep import read_sweep

pytestmark = pytest.mark.slow

FINAL = "carriers.c.final.AP"


def test_a_failed_combination_stops_no_other_and_the_same_command_goes_on(tmp_path, capsys):
    project, sweep = (
        study(tmp_path / "mon été"),
        ["-S", "seed=0,1", "-S", "progressive.epochs=2", "--jobs", "2"],
    )
    (tmp_path / "fail-0-2").touch()
    assert run(project, *sweep) == 1
    combinations = status(project)["combinations"]
    (first, failed), (second, done) = combinations.items()
    assert first.startswith("seed-0_") and (failed["state"], done["state"]) == ("failed", "done")
    assert f"the loss is not finite  See logs/{first}/control.log" in tgrd(project, "status")

    (tmp_path / "fail-0-2").unlink()
    assert run(project, *sweep) == 0 and trained(project) == ["control", "control", "expert"]
    assert shell(project, "git status --short") == "" and not (project / "models").exists()
    (group,) = json.loads(tgrd(project, "compare", "--json"))["groups"]
    assert group["runs"] == [{"name": first, "seed": 0}, {"name": second, "seed": 1}]
    assert group["metrics"][FINAL]["mean"] == 20.5
    difference = json.loads(shell(project, f"dvc metrics diff {first} {second} --json"))
    assert difference["reports/metrics/summary.json"][FINAL] == {"old": 20, "new": 21, "diff": 1}

    saved = shell(project, "git for-each-ref refs/exps")
    assert (
        "up to date" in tgrd(project, "run", *sweep) and shell(project, "git for-each-ref refs/exps") == saved
    )
    assert "Trainings: 1." in tgrd(
        project, "run", "-S", "seed=5", "--dry-run"
    )  # the expert is in the run cache
    shutil.rmtree(project / "logs")
    assert {own["state"] for own in status(project)["combinations"].values()} == {"done"}
    with (project / "src/stage.py").open("a") as file:
        file.write("# Other code makes other experiments.\n")
    assert first not in tgrd(project, "run", *sweep, "--dry-run")


def test_a_project_in_a_subfolder_keeps_the_rest_of_its_repository(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    project = study(tmp_path / "project", repository=tmp_path)
    tgrd(project, "run", "expert@t1", "-S", "seed=3")
    (reference,) = shell(project, "git for-each-ref --format=%(refname) refs/exps").split()
    changed = shell(tmp_path, f"git diff --name-status HEAD {reference}")
    assert changed.split() == ["A", "project/dvc.lock", "M", "project/params.yaml"]


def test_a_kept_copy_follows_the_workspace_and_no_earlier_figure_is_lost(tmp_path):
    """The data comes late, is partly tracked by git, and then changes in place."""
    project, sweep = study(tmp_path / "project"), ["run", "-S", "seed=1"]
    (project / "data").rename(tmp_path / "data")
    assert "Trainings: 2" in tgrd(project, *sweep, "--dry-run") and run(project, *sweep[1:]) == 1
    (tmp_path / "data").rename(project / "data")
    for name in ("notes.md", "data/mine/labels.txt"):
        (project / name).write_text("mine")
    shell(project, "git add --force notes.md data/mine/labels.txt")
    shell(project, "git -c user.name=a -c user.email=a@example.com commit -qm notes")
    tgrd(project, *sweep)
    (first,) = shell(project, "git for-each-ref --format=%(refname) refs/exps").split()
    changed = shell(project, f"git diff --name-only HEAD {first}").split()
    assert changed == ["dvc.lock", "params.yaml", "reports/metrics/summary.json"]

    (copy,) = project.glob(".dvc/tmp/tgrd/copies/*")
    summary = copy / "reports/metrics/summary.json"
    with contextlib.chdir(project):
        summary.unlink()  # as after a run up to a target
        assert "saved already" in save_experiment(copy.name)
        summary.write_text("{}")  # as after a change of the data
        assert "had other results, and is now" in save_experiment(copy.name)
    saved = shell(project, "git for-each-ref --format=%(refname) refs/exps").split()
    kept = [shell(project, f"git show {name}:reports/metrics/summary.json") for name in saved]
    assert saved[0] == first and kept[0] == "{}" and '"AP": 6.0' in kept[1]


def test_a_summary_that_is_older_than_a_model_is_refused(tmp_path, capsys):
    project = study(tmp_path / "project")
    with contextlib.chdir(project), Repo() as repo:
        repo.reproduce()
        shell(project, "git add --all")
        shell(project, "git -c user.name=a -c user.email=a@example.com commit -qm run")
        assert main(["compare", "."]) == 0
        repo.experiments.run(targets=["control"], name="half", params=["seed=1"])
        capsys.readouterr()
        assert main(["compare", "."]) == 1 and "models changed after report ran" in capsys.readouterr().err
        assert main(["compare"]) == 1 and "half is left out: its summary is of an" in capsys.readouterr().err
        assert main(["compare", "HEAD"]) == 0

        repo.experiments.run(params=["seed=2"], queue=True)
        assert main(["run", "--dry-run"]) == 0 and "wait in DVC's queue" in capsys.readouterr().err


def test_twins_are_found_in_the_real_pipeline_before_anything_has_run(tmp_path):
    with contextlib.chdir(small_project(tmp_path / "project")):
        combinations = read_sweep(["experts.t1.seed=0,1", "reciprocal.epochs=1,2"])
        for combination in combinations:
            make_copy(combination, take_snapshot())
        stages = plan(Run([], combinations[0].params, combinations))

    def ways(name):
        """Count the combinations that run the stage, that may find it done, and that only restore it."""
        own = [stage for stage in stages if stage.name == name]
        waiting, restoring = sum(bool(stage.follows) for stage in own), sum(stage.is_shared for stage in own)
        return len(own) - waiting - restoring, waiting, restoring

    assert ways("expert@t1") == ways("control@retinanet-joint") == (2, 0, 2)
    assert ways("expert@t3") == ways("carrier@retinanet") == (1, 1, 2)
    assert ways("reciprocal@retinanet-t3") == (4, 0, 0)
