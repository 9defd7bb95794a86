"""A real Slurm of two nodes on loopback, from Debian's slurmctld, slurmd, slurm-client and munge.

    python -m tests.running.slurm_cluster [COMMAND ...]

runs a command, or else a shell, in which `sbatch` reaches that cluster, and then stops it. Each node has two
GPUs, which are harmless device files, so that requests for GPUs can be seen.
"""

import getpass
import ipaddress
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

NODES = ("one", "two")
_PATH = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])


def why_unavailable():
    if missing := [
        name for name in ("munged", "slurmctld", "slurmd", "sbatch") if not shutil.which(name, path=_PATH)
    ]:
        return f"Slurm is not installed: no {missing[0]}"
    try:
        _own_address()
    except OSError as error:
        return str(error)
    return None


def _own_address():
    """Slurm listens on the address of this machine's name."""
    address = socket.gethostbyname(socket.gethostname())
    if not ipaddress.ip_address(address).is_loopback:
        raise OSError(f"this machine's name stands for {address}, so Slurm would listen beyond loopback")
    return address


def free_ports(count):
    with ExitStack() as stack:
        return [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)
        ]


def wait_for(condition, what, seconds=240):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.2)
    return result


def _settings(folder):
    controller, *ports = free_ports(1 + len(NODES))
    user, host, address = getpass.getuser(), socket.gethostname().partition(".")[0], _own_address()
    nodes = "".join(
        f"NodeName={name} NodeHostname={host} NodeAddr={address} Port={port} "
        "CPUs=8 Gres=gpu:2 RealMemory=64000\n"
        for name, port in zip(NODES, ports, strict=True)
    )
    return f"""ClusterName=loopback
SlurmctldHost={host}({address})
SlurmctldPort={controller}
SlurmUser={user}
SlurmdUser={user}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.socket,cred_expire=5
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd-%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
SlurmdParameters=config_overrides
MinJobAge=3600
DefMemPerNode=8000
JobAcctGatherType=jobacct_gather/linux
JobAcctGatherFrequency=task=1
JobAcctGatherParams=OverMemoryKill
GresTypes=gpu
{nodes}PartitionName=all Nodes=ALL Default=YES State=UP
PartitionName=cpu Nodes=ALL State=UP
"""


@contextmanager
def cluster():
    """Yields the environment variables with which Slurm's commands reach it."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        folder.chmod(0o755)
        (folder / "slurm.conf").write_text(_settings(folder))
        devices = zip(NODES, ("/dev/null,/dev/zero", "/dev/full,/dev/urandom"), strict=True)
        (folder / "gres.conf").write_text(
            "".join(f"NodeName={n} Name=gpu File={files}\n" for n, files in devices)
        )
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        variables = {"SLURM_CONF": str(folder / "slurm.conf")}
        environment = os.environ | variables | {"PATH": _PATH}

        def start(*command):
            daemon = subprocess.Popen(
                command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            stack.callback(daemon.wait)
            stack.callback(daemon.terminate)

        def ask(*command):
            return subprocess.run(command, env=environment, capture_output=True, text=True).stdout.split()

        files = (f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "log", "pid", "seed"))
        start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        wait_for((folder / "munge.socket").exists, "munged", 30)
        start("slurmctld", "-D")
        for name in NODES:
            start("slurmd", "-D", "-N", name)
        wait_for(lambda: ask("sinfo", "-hN", "-pall", "-o%t") == ["idle"] * len(NODES), "Slurm's nodes", 60)
        try:
            yield variables
        finally:
            ask("scancel", "--me")
            wait_for(lambda: not ask("squeue", "-h"), "the jobs to stop", 60)


if __name__ == "__main__":
    if reason := why_unavailable():
        sys.exit(f"error: {reason}")
    with cluster() as reaching:
        status = subprocess.call(sys.argv[1:] or [os.environ.get("SHELL", "sh")], env=os.environ | reaching)
    sys.exit(status)
