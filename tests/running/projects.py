"""Projects for real DVC whose stages take no time, and calling tgrd's commands in them."""

import contextlib
import io
import json
import shlex

import yaml

from tests.projects.running import shell, small_params
from tgrd.cli import main

_CONFIG = "[core]\nanalytics = false\ncheck_update = false\n"
# It stands in for src/stage.py. The final AP is 10 times progressive.epochs, plus the seed.
_STAGE = """
import json, pathlib, re, sys
outside, text = pathlib.Path({outside!r}), pathlib.Path("params.yaml").read_text()
seed, epochs = re.search(r"(?ms)^seed: (\\d+).*^progressive:.*?epochs: ([\\d.]+)", text).groups()
stage = sys.argv[1]
if stage == "control" and (outside / f"fail-{{seed}}-{{epochs}}").exists():
    sys.exit("error: the loss is not finite")
if stage == "report":
    final = {{"AP": float(pathlib.Path("models/control").read_text())}}
    summary = {{"carriers": {{"c": {{"final": final}}}}}}
    pathlib.Path("reports/metrics").mkdir(parents=True, exist_ok=True)
    pathlib.Path("reports/metrics/summary.json").write_text(json.dumps(summary))
else:
    pathlib.Path("models").mkdir(exist_ok=True)
    data, ap = pathlib.Path("data/mine/a").read_text(), 10 * float(epochs) + int(seed)
    pathlib.Path("models", stage).write_text(data if stage == "expert" else str(ap))
    with (outside / "trained").open("a") as file:
        print(stage, file=file)
"""


def project_of(folder, **stages):
    """Each stage is a shell command and the stages that it needs. It writes the file of its name."""
    entries = {
        name: {"cmd": f"{command} && touch {name}", "deps": ["params.yaml", *needs], "outs": [name]}
        for name, (command, *needs) in stages.items()
    }
    _write(
        folder, {"dvc.yaml": yaml.safe_dump({"stages": entries}), ".dvc/config": _CONFIG + "no_scm = true\n"}
    )
    return folder


def study(folder, launcher="", repository=None):
    """Make a committed project of an expert, a control that depends on the seed, and a report.

    Its data is inside it, and git ignores that. `launcher` is put before the report's command.
    """
    start, device, summary = "python src/stage.py", "src/tgrd/runtime", "reports/metrics/summary.json"
    expert = {"cmd": f"{start} expert ${{key}}", "params": ["experts.t1"], "outs": ["models/expert"]}
    stages = {
        "expert": {"foreach": {"t1": 0}, "do": expert | {"deps": ["data/mine", device]}},
        "control": {
            "cmd": f"{start} control retinanet joint",
            "params": ["seed", "progressive.epochs"],
            "deps": ["models/expert", device],
            "outs": ["models/control"],
        },
        "report": {
            "cmd": f"{launcher}{start} report",
            "deps": ["models"],
            "outs": [{summary: {"cache": False}}],
        },
    }
    files = {"dvc.yaml": yaml.safe_dump({"stages": stages, "metrics": [summary]}), f"{device}/code.py": ""}
    files |= {"src/stage.py": _STAGE.format(outside=str(folder.parent)), "data/mine/a": "a"}
    files |= {
        ".dvc/config": _CONFIG,
        ".dvc/.gitignore": "/config.local\n/tmp\n/cache\n",
        ".dvcignore": "/logs/\n/.resume/\n",
    }
    _write(folder, files | {".gitignore": "/data\n/models\n/logs\n"})
    for command in ("init -q", "add --all", "-c user.name=a -c user.email=a@example.com commit -qm start"):
        shell(repository or folder, f"git {command}")
    return folder


def trained(project):
    """List the stages of a `study` that have trained, once for each time."""
    return sorted((project.parent / "trained").read_text().split())


def _write(folder, files):
    for name, text in {"params.yaml": small_params(), **files}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")


def run(project, *arguments):
    with contextlib.chdir(project):
        return main(["run", *arguments])


def tgrd(project, *arguments):
    """Return what a command that succeeds prints."""
    with contextlib.chdir(project), contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(arguments) == 0, shlex.join(arguments)
    return printed.getvalue()


def status(project):
    """Return the stages and the combinations of `tgrd status --json`, each by its name."""
    listed = json.loads(tgrd(project, "status", "--json"))
    return {kind: {item["name"]: item for item in items} for kind, items in listed.items()}
