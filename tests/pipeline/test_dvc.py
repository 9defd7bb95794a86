"""Real DVC on the smoke preset."""

import json
import re
import shutil

import pytest
import yaml

from tests.projects.running import read, run_here, shell, small_project
from tests.running.projects import tgrd
from tests.source_dependencies import ROOT
from tgrd.projects.render import load_preset, render
from tgrd.stages.launch import TRAININGS

COMMIT = "git -c user.name=a -c user.email=a@example.com commit -qm run"


def ran(output):
    return set(re.findall(r"Running stage '(.+)'", output))


@pytest.mark.xdist_group("whole")
def test_the_whole_dag_in_a_new_project(tmp_path):
    """Its forty stages share this process. In the smaller project below, DVC starts each one."""
    printed = shell(tmp_path, "tgrd init 'mon été' --preset smoke --scope claim")
    assert "`dvc exp run --queue` and `--temp` fail" in printed
    project = run_here(tmp_path / "mon été")
    (claim,) = read(project)["carriers"].values()
    assert list(claim["controls"]) == ["avg_fpn"] and "reciprocal" not in claim
    assert sorted(path.name for path in project.glob("reports/tables/*.md")) == ["table1.md", "table2.md"]
    shell(project, "dvc commit --force")
    assert "carriers.retinanet.controls.avg_fpn.AP" in tgrd(project, "compare", ".")

    tgrd(project, "use", "--scope", "all")
    assert (project / "params.yaml").read_text() == render(load_preset("smoke"))
    assert (project / "dvc.yaml").read_bytes() == (ROOT / "dvc.yaml").read_bytes()
    narrow = yaml.safe_load((project / "dvc.lock").read_text(encoding="utf-8"))["stages"]
    shell(run_here(project), "dvc commit --force")
    wide = yaml.safe_load((project / "dvc.lock").read_text(encoding="utf-8"))["stages"]
    trainings = [name for name in narrow if name.partition("@")[0] in TRAININGS]
    assert len(trainings) == 10 and all(narrow[name] == wide[name] for name in trainings)  # none is due again
    output = shell(project, "dvc repro")
    stages = re.findall(r"Stage '(.+)' didn't change", output)
    assert output.index("'evaluate@experts'") < output.index("'progressive@")
    assert [
        sum(name.startswith(kind) for name in stages) for kind in ("progressive", "control", "reciprocal")
    ] == [8, 6, 8]

    summary = read(project)
    assert list(summary["experts"]) == ["t1", "t2", "t3", "t4"]
    for name, carrier in summary["carriers"].items():
        assert shell(project, f"tgrd plan reports/idtd.json --start {name}").strip() == carrier["order"]
        assert {"avg_fpn", "joint", "together"} <= set(carrier["controls"]) and "AP" in carrier["final"]
        for reciprocal in carrier["reciprocal"].values():
            assert {"AP", "AP_new", "delta_own", "delta_specific"} <= set(reciprocal)
    assert ran(output) == set()
    assert str(tmp_path) not in (project / "dvc.lock").read_text(encoding="utf-8")


def test_a_clone_that_asks_for_crlf_has_the_same_bytes(tmp_path):
    project = small_project(tmp_path / "project")
    shell(tmp_path, "git clone -q --config core.autocrlf=true project clone")
    for name in shell(project, "git ls-files").splitlines():
        assert (tmp_path / "clone" / name).read_bytes() == (project / name).read_bytes(), name


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    project = small_project(tmp_path_factory.mktemp("dvc") / "mon été")
    shell(project, "tgrd run --jobs 2")
    shell(project, "git add --all")
    shell(project, COMMIT)
    return project


@pytest.fixture
def project(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


@pytest.mark.slow
@pytest.mark.xdist_group("small")
class TestTwoExpertsAndOneCarrier:
    def test_one_seed_gives_identical_models_and_metrics(self, finished, tmp_path):
        again = run_here(small_project(tmp_path / "again"))
        files = [*finished.glob("models/**/*.safetensors"), *finished.glob("reports/**/*.json")]
        assert len(files) > 15
        for file in files:
            assert (again / file.relative_to(finished)).read_bytes() == file.read_bytes(), file

    def test_a_reciprocal_weight_reruns_only_reciprocal_stages(self, project):
        output = shell(project, "dvc exp run -n heavy -S reciprocal.lambda_glob=50 -S reciprocal.epochs=2")
        assert ran(output) == {
            "reciprocal@retinanet-t1",
            "reciprocal@retinanet-t3",
            "evaluate@reciprocal",
            "report",
        }
        changed = json.loads(shell(project, "dvc metrics diff --json"))["reports/metrics/summary.json"]
        assert any(".reciprocal." in key for key in changed)
        assert not any(key.startswith("experts") or ".final." in key for key in changed)
        assert "carriers.retinanet.final.AP" in shell(project, "dvc exp show --csv")
        (narrow,) = re.findall(
            r"(?m)^dvc exp show .*", (ROOT / "docs/how-to/experiments.md").read_text(encoding="utf-8")
        )
        assert shell(project, f"{narrow} --csv").splitlines()[0].split(",") == [
            *("Experiment", "rev", "typ", "carriers.retinanet.final.AP", "reciprocal.AP.max"),
            *("reciprocal.epochs", "reciprocal.lambda_glob"),
        ]
        shell(project, "dvc plots show")
        page = (project / "dvc_plots/index.html").read_text()
        assert "reciprocal/retinanet/t1.csv" in page
        assert "losses-reciprocal" in page and '"term": "kd_glob"' in page

        # Going back trains nothing, and records what `tgrd run` did.
        shell(project, "git checkout -q params.yaml")
        shutil.rmtree(project / ".resume")
        assert ran(shell(project, "dvc repro")) == {"evaluate@reciprocal", "report"}
        assert shell(project, "git status --short") == ""

    def test_dvc_repro_finds_nothing_to_add_to_tgrd_run(self, finished):
        assert "Data and pipelines are up to date" in shell(finished, "dvc status")
        assert str(finished.parent) not in (finished / "dvc.lock").read_text(encoding="utf-8")

    def test_one_expert_reruns_no_other(self, project):
        stages = ran(shell(project, "dvc exp run -S experts.t3.epochs=2 plan"))
        assert stages == {"partition", "expert@t3", "idtd", "plan"}

    def test_a_sweep_trains_only_what_its_values_change(self, project):
        tgrd(project, "run", "-S", "control.avg_fpn.weight=50")
        logs = "".join(path.read_text() for path in project.glob("logs/weight-50_*/*.log"))
        assert ran(logs) == {"control@retinanet-avg_fpn", "evaluate@controls", "report"}
        assert shell(project, "git status --short") == ""
        (name,) = (path.name for path in project.glob("logs/weight-50_*"))
        shell(project, f"dvc exp apply {name}")
        assert "weight: 50" in (project / "params.yaml").read_text()
        assert "Data and pipelines are up to date" in shell(project, "dvc status")

    def test_a_temporary_copy_runs_its_own_code(self, project):
        stage = project / "src/tgrd/stages/report.py"
        stage.write_text(stage.read_text() + "\nprint('the code of the copy')\n")
        output = shell(project, "dvc exp run --temp -n aside -S report.title=Aside")
        assert ran(output) == {"report"} and "the code of the copy" in output
        assert "Aside" in shell(
            project, "git show refs/exps/" + _reference(project, "aside") + ":reports/index.html"
        )

    def test_hardware_settings_rerun_nothing(self, project):
        params = yaml.safe_load((project / "params.yaml").read_text())
        params["runtime"] |= {"processes": 2, "workers": 3, "accumulate": 2, "device": "cpu"}
        (project / "params.yaml").write_text(yaml.safe_dump(params, sort_keys=False))
        assert ran(shell(project, "dvc repro")) == set()

    def test_a_clone_that_pulls_has_nothing_to_do(self, project, tmp_path):
        shell(project, f"dvc remote add -d store {tmp_path / 'store'}")
        shell(project, COMMIT + " .dvc/config")
        shell(project, "dvc push")
        shell(tmp_path, f"git clone -q --config core.autocrlf=true {project} clone")  # as on Windows
        shell(tmp_path / "clone", "dvc pull")
        assert "Data and pipelines are up to date" in shell(tmp_path / "clone", "dvc repro")

    def test_dvc_commit_keeps_the_models_after_a_harmless_edit(self, project):
        with (project / "src/tgrd/training/loop.py").open("a") as file:
            file.write("# A comment.\n")
        assert "expert@t1" in shell(project, "dvc status")
        shell(project, "dvc commit --force")
        assert ran(shell(project, "dvc repro")) == set()

    def test_a_misspelt_key_stops_before_any_training(self, project):
        params = project / "params.yaml"
        params.write_text(params.read_text().replace("lambda_glob", "lambda_golb"))
        output = shell(project, "dvc repro", succeeds=False)
        assert "reciprocal.lambda_golb: unknown key. Did you mean 'lambda_glob'?" in output
        assert "Traceback" not in output

    def test_edited_labels_and_replaced_images_reach_the_experts(self, finished, tmp_path):
        data = shutil.copytree(finished / "data/generated/main", tmp_path / "data")
        project = small_project(tmp_path / "own", {"generate": {}, "datasets": {"main": {"path": str(data)}}})

        def experts_data():
            assert ran(shell(project, "dvc repro partition")) == {"dataset@main", "partition"}
            return [path.read_bytes() for path in sorted(project.glob("data/partition/experts/*"))]

        first = experts_data()
        labels = read(data, "annotations/instances_train.json")
        box = next(box for box in labels["annotations"] if box["category_id"] == 1)
        box["bbox"][2] -= 1
        (data / "annotations/instances_train.json").write_text(json.dumps(labels))
        second = experts_data()
        shutil.copyfile(data / "val/000001.jpg", data / f"train/{box['image_id']:06d}.jpg")
        assert first != second != experts_data()


def _reference(project, name):
    return re.search(rf"refs/exps/(\S+/{name})", shell(project, "git for-each-ref refs/exps"))[1]
