"""The demo by `tgrd run`, against `dvc repro` with a thread for each core. Each runs in a new project.

python benchmarks/side_by_side.py FOLDER [--preset NAME]
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

from tgrd.common.cores import count_cores
from tgrd.common.files import read_json
from tgrd.config import paths
from tgrd.projects.render import load_preset, render
from tgrd.projects.scaffold import write_project
from tgrd.running.one_stage import environment


def seconds(project, preset, threads, *command):
    values = load_preset(preset)
    values["runtime"]["threads"] = threads
    write_project(project, render(values))
    start = time.perf_counter()
    with project.with_suffix(".log").open("w") as log:
        subprocess.run(command, cwd=project, env=environment(), stdout=log, stderr=log, check=True)
    return time.perf_counter() - start


def steps(project):
    groups = (read_json(path)["models"] for path in (project / paths.EVALUATION).glob("*.json"))
    return {key: model["steps"] for group in groups for key, model in group.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new folder for the two projects")
    parser.add_argument("--preset", default="demo", choices=["demo", "smoke"])
    args, cores = parser.parse_args(), count_cores()
    ours = seconds(args.folder / "run", args.preset, 1, "tgrd", "run")
    print(f"tgrd run, {cores} jobs of one thread: {ours:.0f} s", flush=True)
    baseline = seconds(args.folder / "repro", args.preset, cores, "dvc", "repro")
    print(f"dvc repro, {cores} threads: {baseline:.0f} s, or {baseline / ours:.2f} times as long")
    trainings = steps(args.folder / "run")
    if trainings != steps(args.folder / "repro"):
        sys.exit("The two runs did not make the same trainings.")
    print(f"Both made {len(trainings)} trainings, of {sum(trainings.values())} steps in all.")


if __name__ == "__main__":
    main()
