"""`tgrd run --slurm` on a real Slurm. With TGRD_WHOLE_SMOKE=1, the whole smoke preset runs to its end too."""

import contextlib
import io
import os
import re
import subprocess

import pytest

from tests.projects.running import read, run_here, small_project
from tests.running.slurm_cluster import cluster, free_ports, wait_for, why_unavailable
from tgrd.cli import main

pytestmark = [
    pytest.mark.skipif(bool(why_unavailable()), reason=str(why_unavailable())),
    pytest.mark.xdist_group("slurm"),
]


@pytest.fixture(scope="module", autouse=True)
def slurm():
    with cluster() as variables, pytest.MonkeyPatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(name, value)
        yield


def call(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def tgrd(project, *arguments):
    with contextlib.chdir(project), contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(arguments) == 0
    return printed.getvalue()


def submit(project, *arguments):
    """Each stage's job."""
    return {name: job for job, name in re.findall(r"(?m)^ *(\d+)  (\S+)", tgrd(project, "run", *arguments))}


def details(job):
    return dict(re.findall(r"(\S+?)=(\S*)", call("scontrol", "show", "job", job)))


def ends(jobs):
    wait_for(lambda: not call("squeue", "--noheader"), "the queue to empty", 1200)
    return {name: details(job)["JobState"] for name, job in jobs.items()}


def test_jobs_are_chained_get_gpus_only_if_they_use_them_and_are_never_doubled(tmp_path):
    project = small_project(tmp_path / "mon 100% été", experts=["t1"])
    first = submit(project, "plan", "--slurm", "--hold", "--gres", "gpu:2", "--time=30")
    asked = {name: details(job) for name, job in first.items()}
    assert {name: one.get("TresPerNode", "")[-5:] for name, one in asked.items()} == {
        **dict.fromkeys(["generate@main", "dataset@main", "partition", "plan"], ""),
        **dict.fromkeys(["expert@t1", "carrier@retinanet"], "gpu:2"),
        "idtd": "gpu:1",
    }
    assert {one["TimeLimit"] for one in asked.values()} == {"00:30:00"}
    needs = {first[name] for name in ("partition", "expert@t1", "carrier@retinanet")}
    assert set(re.findall(r"\d+", asked["idtd"]["Dependency"])) == needs

    assert tgrd(project, "run", "plan", "--slurm", "--dry-run").count("queued already") == len(first)
    second = submit(project, "plan", "label", "--slurm", "--hold")
    assert second == first | {"label": second["label"]}
    assert details(second["label"])["TresPerNode"].endswith(
        "gpu:1"
    )  # the cluster has GPUs, and the device is auto
    assert sorted(call("squeue", "--noheader", "--format=%j").split()) == sorted(second)

    call("scancel", first["idtd"])  # the plan's job must not start before a new one has run
    third = submit(project, "plan", "label", "--slurm", "--hold")
    assert {name for name in third if third[name] != second[name]} == {"idtd", "plan"}
    call("scancel", *third.values())
    ends(third)


def test_a_failure_cancels_its_dependants_and_a_requeued_training_on_two_nodes_resumes(tmp_path):
    runtime = {"nodes": 2, "processes": 1, "launcher": "srun", "device": "cpu", "checkpoint_seconds": 0}
    changes = {
        "runtime": runtime | {"rendezvous": f"127.0.0.1:{free_ports(1)[0]}"},
        "experts": {"t1": {"epochs": 6}},
        "carriers": {"retinanet": {"weights": "missing.pth"}},
    }
    project = small_project(tmp_path / "project", changes, experts=["t1"])
    jobs = submit(project, "plan", "--slurm", "--export=SLURM_CONF,PYTHONPATH,PATH=/usr/bin:/bin")
    wait_for(lambda: list(project.glob(".resume/experts-t1-*.pt")), "a checkpoint")
    call("scancel", "--batch", "--signal=USR1", jobs["expert@t1"])  # as shortly before the time limit
    wait_for(lambda: details(jobs["expert@t1"])["JobState"] == "PENDING", "the job to be requeued")
    call("scontrol", "update", f"JobId={jobs['expert@t1']}", "StartTime=now")

    assert ends(jobs) == {
        **dict.fromkeys(["generate@main", "dataset@main", "partition", "expert@t1"], "COMPLETED"),
        "carrier@retinanet": "FAILED",
        **dict.fromkeys(["idtd", "plan"], "CANCELLED"),
    }
    assert "missing.pth" in (project / "logs/carrier@retinanet.log").read_text()
    log = (project / "logs/expert@t1.log").read_text()
    assert re.search(r"resuming after step [1-9]\d* of 48", log) and "2 processes" in log
    assert (details(jobs["expert@t1"])["Restarts"], details(jobs["expert@t1"])["NumNodes"]) == ("1", "2")
    assert tgrd(project, "run", "expert@t1", "--slurm") == "All stages are up to date.\n"


@pytest.mark.skipif(not os.environ.get("TGRD_WHOLE_SMOKE"), reason="takes minutes; set TGRD_WHOLE_SMOKE=1")
def test_the_whole_smoke_preset_gives_the_results_of_one_process(tmp_path):
    for name in ("jobs", "alone"):
        tgrd(tmp_path, "init", name, "--preset", "smoke")
    jobs = submit(tmp_path / "jobs", "--slurm")
    assert len(jobs) == 40 and set(ends(jobs).values()) == {"COMPLETED"}
    assert tgrd(tmp_path / "jobs", "run", "--dry-run") == "All stages are up to date.\n"
    assert read(tmp_path / "jobs") == read(run_here(tmp_path / "alone"))
