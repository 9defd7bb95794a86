"""What one stage's Slurm job asks for, and its script."""

import re
import shlex
from collections.abc import Sequence

from tgrd.common.errors import UserError
from tgrd.config.paths import SAVE_REQUEST_VARIABLE
from tgrd.config.training import Runtime
from tgrd.running import one_stage
from tgrd.running.stage import STATE, Stage
from tgrd.stages.launch import PARALLEL, PORT_VARIABLE, TRAININGS

_GPU_COUNT = re.compile(r"--gpus(-per-(node|socket|task))?=|-G|--gres=(.*,)?gpu")
_ABOUT_GPUS = re.compile(r"--gpu-|--gres-flags|--\w+-per-gpu")
_CORES = re.compile(r"--cpus-per-|-c|--exclusive")
_ONE_TASK = re.compile(r"(--ntasks=|-n)1")  # some sites refuse a job that does not count its tasks
_LONG_NAMES = {"-p": "--partition", "-A": "--account", "-q": "--qos", "-t": "--time", "-c": "--cpus-per-task"}
_ABOUT_NODES = ("--constraint", "-C", "--nodelist", "-w")  # these describe the nodes with GPUs
_OURS = {
    r"--job-name|-J|--output|-o|--error|-e|--chdir|-D|--dependency|-d|--array|-a|--wrap": "tgrd sets it",
    r"--nodes|-N|--ntasks|--ntasks-per-node|-n": "set runtime.nodes and runtime.processes in params.yaml",
    r"--wait|-W": "the jobs cannot start until this command has returned",
    r"--clusters?|-M": "set SLURM_CLUSTERS instead, so that squeue and scancel find the jobs too",
}
_CORES_PER_GPU = 4  # for the loaders; Slurm's default of one core would starve the GPU
_WARNING_SECONDS = 60
_SAVING_SECONDS = 45  # how long a training is given for its checkpoint, after that warning
_MOST_REQUEUES = 50


def parse_options(words: Sequence[str]) -> list[str]:
    """Make each of the user's sbatch options one word: `--time 10` becomes `--time=10`, and `-p a` `-pa`."""
    options: list[str] = []
    for word in words:
        if word.startswith("-"):
            options.append(word)
        elif options and re.fullmatch(r"--[\w-]+|-\w", options[-1]):
            options[-1] += "=" * options[-1].startswith("--") + word
        else:
            raise UserError(f"{word!r} is no option of sbatch. Name the stages before --slurm.")
    options = [option for option in options if option != "--ntasks-per-node=1"]  # every job has it
    for option in options:
        for pattern, cure in _OURS.items():
            if re.fullmatch(pattern, _name(option)) and not _ONE_TASK.fullmatch(option):
                raise UserError(f"Leave out {_name(option)}: {cure}.")
    return options


def _name(option: str) -> str:
    name = option.partition("=")[0] if option.startswith("--") else option[:2]
    return _LONG_NAMES.get(name, name)


def job_name(name: str) -> str:
    """Return a name that every site takes. Some refuse the @ in DVC's names."""
    return re.sub(r"[^A-Za-z0-9_.-]", ".", name)


def asks_for_gpus(options: Sequence[str]) -> bool:
    return any(map(_GPU_COUNT.match, options))


def resources(
    stage: Stage, runtime: Runtime, options: Sequence[str], with_gpus: bool, cpu_options: Sequence[str] = ()
) -> list[str]:
    """Return the user's options, fitted to the stage: it gets no GPU, one, or all that they ask for.

    A stage with no GPU gets `cpu_options` in place of the options of the same names.
    """
    is_parallel = stage.kind in PARALLEL and not stage.is_shared
    processes = runtime.processes if is_parallel and runtime.processes != "auto" else 1
    nodes = runtime.nodes if is_parallel else 1
    if not (with_gpus and stage.uses_device):
        replaced = {*map(_name, cpu_options), *_ABOUT_NODES} if cpu_options else set()
        kept = (_without_gpus(option) for option in options if _name(option) not in replaced)
        options = [*filter(None, kept), *cpu_options]
        cores = [] if runtime.threads == "auto" else [f"--cpus-per-task={runtime.threads * processes}"]
    else:
        if not asks_for_gpus(options):
            options = [f"--gpus-per-node={processes}", *options]
        elif not is_parallel:
            options = [_with_one_gpu(option) if _GPU_COUNT.match(option) else option for option in options]
        cores = [f"--cpus-per-gpu={_CORES_PER_GPU}"]
    can_resume = stage.kind in (*TRAININGS, "merge") and not stage.is_shared
    return [
        f"--nodes={nodes}",
        "--ntasks-per-node=1",
        *([] if any(map(_CORES.match, options)) else cores),
        *([f"--signal=B:USR1@{_WARNING_SECONDS}"] if can_resume else []),
        *(f"--ntasks={nodes}" if _ONE_TASK.fullmatch(option) else option for option in options),
    ]


def _without_gpus(option: str) -> str:
    """Return what is left of the option, which may be nothing."""
    if option.startswith("--gres="):
        others = [name for name in option.removeprefix("--gres=").split(",") if not name.startswith("gpu")]
        return f"--gres={','.join(others)}" if others else ""
    return "" if _GPU_COUNT.match(option) or _ABOUT_GPUS.match(option) else option


def _with_one_gpu(option: str) -> str:
    """The count is a number that stands alone, as in `--gres=gpu:a100:4`, `--gpus=4` or `-G4`."""
    pattern = r"(gpu(?::[^:,]+)??:)\d+(?=,|$)" if option.startswith("--gres") else r"([=:G])\d+$"
    return re.sub(pattern, r"\g<1>1", option)


def script(stage: Stage) -> str:
    """Return a job's script. Near its time limit, a training saves a checkpoint and is requeued."""
    return f"""#!/bin/sh
export {PORT_VARIABLE}=$((29400 + SLURM_JOB_ID % 1000))  # jobs may share a node
export SLURM_EXPORT_ENV=ALL  # srun must pass on the stage's environment
[ -z "$SLURM_CPUS_PER_TASK" ] || export SRUN_CPUS_PER_TASK="$SLURM_CPUS_PER_TASK"
export {SAVE_REQUEST_VARIABLE}="$PWD/{STATE.as_posix()}/save-$SLURM_JOB_ID"
save() {{  # the training removes the file when it has saved
  touch "${SAVE_REQUEST_VARIABLE}"
  for _ in $(seq {_SAVING_SECONDS}); do
    [ -e "${SAVE_REQUEST_VARIABLE}" ] && kill -0 "$job" 2>/dev/null && sleep 1
  done
  rm -f "${SAVE_REQUEST_VARIABLE}"
}}
requeue() {{
  kill -0 "$job" 2>/dev/null || return  # it has ended meanwhile
  [ "${{SLURM_RESTART_COUNT:-0}}" -ge {_MOST_REQUEUES} ] || scontrol requeue "$SLURM_JOB_ID"
}}
trap 'signalled=1; save; requeue' USR1
trap signalled=1 TERM  # DVC gets it too, and needs a moment to stop
{shlex.join(one_stage.command(stage))} &
job=$!
while signalled=; wait "$job"; status=$?; [ -n "$signalled" ]; do :; done
exit "$status"
"""
