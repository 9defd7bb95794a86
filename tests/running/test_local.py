"""`tgrd run` on this machine, with real DVC and stages that take no time."""

import contextlib
import os
import signal
import subprocess
import sys

import psutil
import pytest
import yaml

from tests.projects.running import ENVIRONMENT, shell, small_params
from tests.running.slurm_cluster import wait_for
from tgrd.cli import main
from tgrd.running import logs, one_stage


def project_of(folder, **stages):
    """Each stage is a shell command and the stages that it needs. It writes the file of its name."""
    entries = {
        name: {"cmd": f"{command} && touch {name}", "deps": ["params.yaml", *needs], "outs": [name]}
        for name, (command, *needs) in stages.items()
    }
    (folder / "dvc.yaml").write_text(yaml.safe_dump({"stages": entries}))
    (folder / "params.yaml").write_text(small_params())
    (folder / ".dvc").mkdir()
    (folder / ".dvc/config").write_text("[core]\nno_scm = true\nanalytics = false\ncheck_update = false\n")
    return folder


def run(project, *arguments):
    with contextlib.chdir(project):
        return main(["run", *arguments])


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


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_no_stage_outlives_the_command_and_the_same_command_goes_on(tmp_path, ending):
    project = project_of(
        tmp_path, slow=["{ [ -e started ] || { sleep 600 & touch started; wait; false; }; }"]
    )
    command = subprocess.Popen(
        ["tgrd", "run"], cwd=project, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True
    )
    wait_for((project / "started").exists, "the stage")
    processes = psutil.Process(command.pid).children(recursive=True)
    assert "sleep" in [process.name() for process in processes]
    command.send_signal(ending)
    assert "Traceback" not in command.communicate()[1]
    assert command.returncode == (130 if ending == signal.SIGINT else -ending)

    def is_alive(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    wait_for(lambda: not any(map(is_alive, processes)), "every process to end", 30)
    assert run(project) == 0 and (project / "slow").exists()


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
        (["--slurm"], "needs Slurm's sbatch"),
    ],
)
def test_mistakes_are_named(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.setenv("PATH", os.devnull)
    assert run(project_of(tmp_path, only=["true"]), *arguments) == 1
    assert message in capsys.readouterr().err
