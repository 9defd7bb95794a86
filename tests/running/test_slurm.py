"""`tgrd run --slurm` on a real Slurm."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.projects.running import read, run_here, shell, small_project
from tests.running.projects import project_of, run, status, study, tgrd, trained
from tests.running.slurm_cluster import cluster, free_ports, wait_for, why_unavailable
from tgrd.cli import main
from tgrd.detectors.parts import backbone_weights
from tgrd.running import states

pytestmark = [
    pytest.mark.skipif(bool(why_unavailable()), reason=str(why_unavailable())),
    pytest.mark.xdist_group("slurm"),
    pytest.mark.slow,
]


@pytest.fixture(scope="module", autouse=True)
def slurm():
    with cluster() as variables, pytest.MonkeyPatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(name, value)
        yield


def call(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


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
    assert {name: job.get("TresPerNode", "")[-5:] for name, job in asked.items()} == {
        **dict.fromkeys(["generate@main", "dataset@main", "partition", "plan"], ""),
        **dict.fromkeys(["expert@t1", "carrier@retinanet"], "gpu:2"),
        "idtd": "gpu:1",
    }
    assert {job["TimeLimit"] for job in asked.values()} == {"00:30:00"}
    needs = {first[name] for name in ("partition", "expert@t1", "carrier@retinanet")}
    assert set(re.findall(r"\d+", asked["idtd"]["Dependency"])) == needs

    assert tgrd(project, "run", "plan", "--slurm", "--dry-run").count("queued already") == len(first)
    second = submit(project, "plan", "label", "--slurm", "--hold")
    assert second == first | {"label": second["label"]}
    assert details(second["label"])["TresPerNode"].endswith(
        "gpu:1"
    )  # the cluster has GPUs, and the device is auto
    assert sorted(call("squeue", "--noheader", "--format=%j").split()) == sorted(
        name.replace("@", ".") for name in second
    )

    call("scancel", first["idtd"])  # the plan's job must not start before a new one has run
    third = submit(project, "plan", "label", "--slurm", "--hold")
    assert {name for name in third if third[name] != second[name]} == {"idtd", "plan"}
    call("scancel", *third.values())
    ends(third)


def test_a_failure_cancels_its_dependants_and_a_requeued_training_on_two_nodes_resumes(tmp_path):
    runtime = {"nodes": 2, "processes": 1, "launcher": "srun", "device": "cpu", "checkpoint_seconds": 9999}
    changes = {
        "runtime": runtime | {"rendezvous": f"127.0.0.1:{free_ports(1)[0]}"},
        "experts": {"t1": {"epochs": 12}},
        "carriers": {"retinanet": {"weights": "missing.pth"}},
    }
    project = small_project(tmp_path / "project", changes, experts=["t1"])
    jobs = submit(project, "plan", "--slurm", "--export=SLURM_CONF,PYTHONPATH,PATH=/usr/bin:/bin")
    wait_for((project / "reports/curves/experts/t1.csv").exists, "the first steps")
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
    assert re.search(r"resuming after step [1-9]\d* of 96", log) and "2 processes" in log
    assert (details(jobs["expert@t1"])["Restarts"], details(jobs["expert@t1"])["NumNodes"]) == ("1", "2")
    assert tgrd(project, "run", "expert@t1", "--slurm") == "All stages are up to date.\n"


def test_three_seeds_of_two_values_end_as_experiments_and_share_their_expert(tmp_path):
    project = study(tmp_path / "mon été")
    (project.parent / "fail-1-2").touch()
    sweep = ["-S", "seed=0,1,2", "-S", "progressive.epochs=1,2", "--slurm", "--gpus=1"]
    jobs = submit(project, *sweep, "--hold")
    experts = [details(job).get("TresPerJob", "") for name, job in jobs.items() if name.endswith("expert@t1")]
    assert sorted(map(bool, experts)) == [False] * 5 + [True]  # only the one that trains waits for a GPU
    assert submit(project, *sweep) == jobs
    assert {own["state"] for own in status(project)["combinations"].values()} == {"queued"}
    call("scontrol", "release", ",".join(jobs.values()))
    ends(jobs)
    found = {tuple(own["values"]): own["state"] for own in status(project)["combinations"].values()}
    assert found.pop(("seed=1", "progressive.epochs=2")) == "failed" and list(found.values()) == ["done"] * 5

    (project.parent / "fail-1-2").unlink()
    assert set(ends(submit(project, *sweep)).values()) == {"COMPLETED"}
    assert trained(project) == ["control"] * 6 + ["expert"]
    groups = json.loads(tgrd(project, "compare", "--json"))["groups"]
    means = {
        group["parameters"]["progressive.epochs"]: group["metrics"]["carriers.c.final.AP"] for group in groups
    }
    assert {epochs: (own["seeds"], own["mean"]) for epochs, own in means.items()} == {1: (3, 11), 2: (3, 21)}


def test_a_later_sweep_waits_for_the_expert_that_an_earlier_one_has_queued(tmp_path, capsys):
    project = study(tmp_path / "project")
    first, second = (submit(project, "-S", f"seed={seed}", "--slurm", "--hold") for seed in (1, 2))
    leader, follower = (
        next(job for name, job in jobs.items() if "expert" in name) for jobs in (first, second)
    )
    assert details(follower)["Dependency"].startswith(f"afterok:{leader}") and "TresPerNode" not in details(
        follower
    )
    assert run(project, "-S", "seed=3") == 1 and "would repeat the work of" in capsys.readouterr().err
    assert "Cancelled 8 Slurm jobs" in tgrd(project, "cancel")
    ends(first | second)


def test_status_names_memory_time_and_a_cancellation_and_cancel_spares_other_jobs(tmp_path):
    waits, eats = (
        "touch {}.started && sleep 600",
        f"{sys.executable} -c 'x = b\"x\" * 2**29; import time; time.sleep(60)'",
    )
    stages = {name: [waits.format(name)] for name in ("slow", "stopped")}
    project = project_of(tmp_path, **stages, hungry=[eats], broken=["cat cure"], later=["true", "stopped"])
    jobs = submit(project, "--slurm", "--mem=400M", "--time=5")
    with contextlib.chdir(project):
        users = call("sbatch", "--parsable", "--hold", "--job-name=mine", "--wrap=true").strip()
    wait_for(lambda: len(list(project.glob("*.started"))) == 2, "the stages")
    assert status(project)["stages"]["slow"]["state"] == "running"
    call("scontrol", "update", f"JobId={jobs['slow']}", "EndTime=now+1")
    wait_for(
        lambda: set(call("squeue", "-ho%j").split()) == {"stopped", "later", "mine"}, "three jobs to end"
    )
    assert "Cancelled 2 Slurm jobs" in tgrd(project, "cancel")
    wait_for(lambda: call("squeue", "-ho%i").split() == [users], "the project's jobs to end")
    call("scancel", users)

    def causes():
        return {name: (stage["state"], stage["cause"]) for name, stage in status(project)["stages"].items()}

    expected = {
        "slow": ("failed", "time_limit"),
        "hungry": ("failed", "memory"),
        "broken": ("failed", "error"),
        "stopped": ("cancelled", "cancelled"),
        "later": ("cancelled", "dependency"),
    }
    assert causes() == expected
    with pytest.MonkeyPatch.context() as patch:  # the next morning, Slurm has forgotten the jobs
        patch.setattr(states, "final_states", lambda ids: {})
        assert causes() == expected
    call("scancel", *submit(project, "broken", "--slurm", "--hold").values())
    assert "cure: No such file" in (project / "logs/earlier/broken.1.log").read_text()


STRICT_SITE = """#!/bin/sh
echo "Welcome to the cluster"; echo "--> Checking allocation 4711...OK"
case "$*" in *--job-name=*@*--output*) echo "no @ in names" >&2; exit 1;; esac
case "$*" in *--ntasks=1*) ;; *) echo "count your tasks" >&2; exit 1;; esac
case "$*" in *--gpus*-pall*|*--partition=cpu*) ;; *) echo "this partition is for GPUs" >&2; exit 1;; esac
exec {} "$@"
"""


def test_a_site_with_a_banner_and_rules_takes_the_jobs_from_inside_another_job(tmp_path, monkeypatch, capsys):
    (tmp_path / "sbatch").write_text(STRICT_SITE.format(shutil.which("sbatch")))
    (tmp_path / "sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    outer = {
        "SLURM_JOB_ID": "1",
        "SLURM_MEM_PER_CPU": "9",
        "SLURM_MEM_PER_NODE": "9",
        "SLURM_CPUS_PER_TASK": "7",
    }
    for name, value in outer.items():
        monkeypatch.setenv(name, value)
    project, options = (
        study(tmp_path / "project", launcher="srun "),
        ["--slurm", "--gpus=1", "-p", "all", "-n1"],
    )
    with contextlib.chdir(project):
        assert main(["run", *options, "--test-only"]) == 1 and "--cpu-sbatch" in capsys.readouterr().err
    options += ["--cpu-sbatch", "--partition=cpu"]
    assert tgrd(project, "run", *options, "--test-only").count("would be taken, to start at") == 3
    jobs = submit(project, *options)
    assert [details(job)["Partition"] for job in jobs.values()] == ["all", "all", "cpu"]
    assert set(ends(jobs).values()) == {"COMPLETED"}


def test_weights_are_fetched_once_before_any_job_is_submitted(tmp_path, monkeypatch):
    fetched = []
    monkeypatch.setattr(
        backbone_weights, "download", lambda name: fetched.append((name, call("squeue", "-h")))
    )
    hub = {"*": {"weights": "models/pretrained/hub"}}
    project = small_project(
        tmp_path / "project", {"model": {"backbone": "resnet18"}, "experts": hub, "carriers": hub}
    )
    wait_for(lambda: not call("squeue", "--noheader"), "the queue to empty")
    jobs = submit(project, "idtd", "--slurm", "--hold")
    tgrd(project, "cancel")
    assert fetched == [("resnet18", "")] and set(ends(jobs).values()) == {"CANCELLED"}


def test_a_sweep_of_real_trainings_gives_the_results_of_one_process(tmp_path):
    projects = [small_project(tmp_path / name, experts=["t1"]) for name in ("jobs", "alone")]
    for project in projects:
        tgrd(project, "use", "--scope", "claim")
    assert set(ends(submit(projects[0], "-S", "seed=0,1", "--slurm")).values()) == {"COMPLETED"}
    assert (
        "".join(path.read_text() for path in projects[0].glob("logs/*/expert@t1.log")).count("Running stage")
        == 1
    )
    (reference,) = shell(projects[0], "git for-each-ref --format=%(refname) refs/exps/*/*/seed-0_*").split()
    saved = json.loads(shell(projects[0], f"git show {reference}:reports/metrics/summary.json"))
    assert saved == read(run_here(projects[1]))
