"""`tgrd run` on this machine, with real DVC and stages that take no time."""

import contextlib
import os
import shlex
import shutil
import signal
import subprocess
import sys

import psutil
import pytest
import yaml

from tests.projects.running import ENVIRONMENT, shell
from tests.running.projects import project_of, run, status, tgrd
from tests.running.slurm_cluster import wait_for
from tgrd.running import logs, one_stage
from tgrd.tracking.project import locked_project


def meets(own, other):
    """A command that succeeds only if the other stage runs at the same time."""
    waiting = f"for _ in $(seq 600); do [ -e {other}.gpus ] || sleep 0.1; done"
    return f"echo $CUDA_VISIBLE_DEVICES > {own}.gpus; {waiting}; [ -e {other}.gpus ]"


def test_stages_run_side_by_side_and_a_failure_stops_only_its_dependants(tmp_path, monkeypatch, capsys):
    """One stage drops DVC's claims on the files, as a `dvc status` on another node would."""
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,6,7")
    project = project_of(
        tmp_path,
        left=[
            meets("left", "right")
            + " && echo 'left out: [bold]cat' && echo {} > empty && mv empty .dvc/tmp/rwlock"
        ],
        right=[meets("right", "left") + " && cat cure"],
        after_left=["true", "left"],
        after_right=["true", "right"],
        last=["true", "after_left", "after_right"],
    )
    assert run(project, "--jobs", "2") == 1
    shown = capsys.readouterr().err
    assert "    cat: cure: No such file" in shown and "right: logs/right.log" in shown
    assert "    left out: [bold]cat\n" in shown and "skipped last, which needs right" in shown
    assert {(project / f"{name}.gpus").read_text() for name in ("left", "right")} == {"4,5\n", "6,7\n"}
    assert set(yaml.safe_load((project / "dvc.lock").read_text())["stages"]) == {"left", "after_left"}

    assert run(project, "--dry-run") == 0
    assert [line.split()[0] for line in capsys.readouterr().out.split("\n\n")[0].splitlines()] == [
        "right",
        "after_right",
        "last",
    ]
    assert not (project / "right").exists()

    stages = status(project)["stages"]
    assert {name: stage["state"] for name, stage in stages.items()} == {
        **dict.fromkeys(["left", "after_left"], "done"),
        "right": "failed",
        **dict.fromkeys(["after_right", "last"], "cancelled"),
    }
    assert "cure: No such file" in stages["right"]["reason"] and stages["right"]["log"] == "logs/right.log"
    assert stages["last"]["reason"] == "It needs right, which failed."

    (project / "cure").touch()
    shell(project, "dvc repro right")
    assert status(project)["stages"]["right"]["state"] == "done"
    assert (
        run(project, "right", "--dry-run") == 0 and "No such file" in (project / "logs/right.log").read_text()
    )


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL, "cancel"])
@pytest.mark.slow
def test_no_stage_outlives_the_command_and_the_same_command_goes_on(tmp_path, ending):
    bar = "printf 'a:  40%%|##  | 2/5 [00:01<1:00:02, 2it/s, loss 1.5]'"
    slow = f"{{ [ -e started ] || {{ {bar}; sleep 600 & touch started; wait; false; }}; }}"
    project = project_of(tmp_path / "project", slow=[slow], later=["true", "slow"])
    command = subprocess.Popen(
        ["tgrd", "run"],
        cwd=project,
        env=ENVIRONMENT,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job would ignore it
    )
    wait_for((project / "started").exists, "the stage")
    processes = psutil.Process(command.pid).children(recursive=True)
    assert "sleep" in [process.name() for process in processes]
    if ending == "cancel":
        assert [list(stage.items())[1:] for stage in status(project)["stages"].values()] == [
            [
                ("state", "running"),
                ("log", "logs/slow.log"),
                *{"step": 2, "steps": 5, "loss": 1.5, "seconds_left": 3602}.items(),
            ],
            [("state", "queued")],
        ]
        assert "step 2 of 5, loss 1.5, 1:00:02 left" in tgrd(project, "status")
        assert "Nothing of this project" in tgrd(shutil.copytree(project, tmp_path / "copy"), "cancel")
        assert "Stopped `tgrd run`" in tgrd(project, "cancel")
    else:
        command.send_signal(ending)
    assert "Traceback" not in command.communicate()[1]
    assert command.returncode == (-ending if ending == signal.SIGKILL else 130)

    def is_alive(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    wait_for(lambda: not any(map(is_alive, processes)), "every process to end", 30)
    assert [stage["state"] for stage in status(project)["stages"].values()] == ["cancelled"] * 2
    assert run(project, "slow") == 0 and (project / "slow").exists()
    assert "loss 1.5" in (project / "logs/earlier/slow.1.log").read_text()


def test_status_names_a_kill_and_neither_locks_nor_reads_the_data(tmp_path):
    project = project_of(tmp_path, killed=["kill -9 $$"])
    assert run(project) == 1
    with locked_project(project):
        script = "import sys; from tgrd.cli import main; main(['status']); print('dvc' in sys.modules)"
        printed = shell(project, shlex.join([sys.executable, "-c", script]))
    assert "most likely for lack of memory" in printed and printed.endswith("False\n")


def test_a_stop_waits_for_dvc_lock_to_be_written(tmp_path):
    script = f"""
import os, signal, time
from {one_stage.__name__} import _stop
signal.signal(signal.SIGTERM, _stop)
with open("dvc.lock", "w") as lock:
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(0.3)
    lock.write("whole")
for _ in range(300):
    time.sleep(0.1)
"""
    (tmp_path / "script.py").write_text(script)
    assert "KeyboardInterrupt" in shell(tmp_path, f"{sys.executable} script.py", succeeds=False)
    assert (tmp_path / "dvc.lock").read_text() == "whole"


@pytest.mark.parametrize(
    "cause", ["error: too large.\nDouble runtime.accumulate.", "[rank1]: KeyError: 'box'"]
)
def test_the_cause_is_shown_and_not_torchruns_list_of_processes(tmp_path, cause):
    torchrun = "W1223 21:00:00.1 Sending process 5 closing signal\nChildFailedError: \n" + "  rank: 0\n" * 30
    (tmp_path / "log").write_text(f"a:  40%|##  | 2/5 [00:01<00:02]\n{cause}\n{torchrun}")
    assert logs.error_lines(tmp_path / "log") == cause.splitlines()


def test_a_terminal_shows_what_runs_and_what_waits(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    bar = "printf 'a:  40%%|##  | 2/5 [00:01<00:02, loss 1.5]' && sleep 1.2"
    assert run(project_of(tmp_path, first=[bar], second=["false", "first"])) == 1
    shown = capsys.readouterr().err
    assert "40% 2/5 [00:01<00:02, loss 1.5]" in shown and "0 ended, 1 running, 1 waiting: second" in shown


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nothing"], "nothing"),
        (["--jobs", "0"], "--jobs must be 1 or more"),
        (["--slurm", "--jobs", "2"], "either --jobs or --slurm"),
        (["--slurm", "plan"], "Name the stages before --slurm"),
        (["--slurm", "-N2"], "set runtime.nodes"),
        (["--slurm", "--wait"], "Leave out --wait"),
        (["--slurm", "--ntasks=2"], "set runtime.nodes"),
        (["--cpu-sbatch", "--partition=cpu"], "Add --slurm"),
        (["-S", "sed=0,1"], "no key sed. Did you mean 'seed'?"),
        (["-S", "seed=0,x"], "With -S seed=x: seed: Input should be a valid integer"),
        (["-S", "+train.lrr=1"], "train.lrr: unknown key. Did you mean 'lr'?"),
        (["-S", "=3"], "-S =3"),
        (["-S", "seed=${x}"], "'x' not found"),
        (["-S", "seed=range(3,1)"], "gives no combination"),
        (["-S", "seed=(1"], "-S seed=(1 cannot be read"),
        (["-S", "other.yaml:seed=1"], "only keys of params.yaml"),
        (["-S", "runtime.workers=1,2"], "one value only"),
        (["--slurm"], "needs Slurm's sbatch"),
    ],
)
def test_mistakes_are_named(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.setenv("PATH", os.devnull)
    assert run(project_of(tmp_path, only=["true"]), *arguments) == 1
    assert message in capsys.readouterr().err and not (tmp_path / "logs").exists()
